"""Simulates a plant unit of twenty loops, some healthy and some not."""
