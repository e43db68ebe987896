"""Measures sampled signals, on arrays: noise, steady state, peaks and oscillation."""
