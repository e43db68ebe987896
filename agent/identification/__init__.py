"""Fits process models to samples, with their uncertainty, and accepts or refuses them."""
