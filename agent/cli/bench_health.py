"""Declares `bench health` and `bench store`."""

import typer

bench_health_command = typer.Typer()
