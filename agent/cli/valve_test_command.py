"""Declares `valve-test` and `bench valves`."""

import typer

valve_test_command = typer.Typer()
bench_valves_command = typer.Typer()
