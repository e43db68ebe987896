"""Finds the models that a record of output and PV allows, and what else upset it."""
