"""Designs for what a loop is for. Each goal has a file, and the optimal rule calls them."""
