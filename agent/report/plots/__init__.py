"""Draws the report's figures. They hold no text from a file, and can be read without colour."""
