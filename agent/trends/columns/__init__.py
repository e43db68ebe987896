"""Finds the signals of one loop among the columns of a table."""
