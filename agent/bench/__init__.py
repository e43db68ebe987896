"""Runs the benchmarks and the fault campaign, scored on the true plant."""
