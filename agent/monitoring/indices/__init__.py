"""Computes the tests that `diagnosis` combines, from a window of evenly spaced samples.

Every index is a pure number, the same in any units and for either action of the controller. No
index decides anything alone: each of the classical tests is fooled by some common kind of loop.
A change here needs new weights, from scripts/calibrate_diagnosis.py.
"""
