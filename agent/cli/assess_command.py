"""Declares `assess` and `bench assess`."""

import typer

assess_command = typer.Typer()
bench_assess_command = typer.Typer()
