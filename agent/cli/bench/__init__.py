"""Benchmarks: real runs on virtual time, scored on the true plant."""
