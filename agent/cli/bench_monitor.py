"""Declares `bench monitor`."""

import typer

bench_monitor_command = typer.Typer()
