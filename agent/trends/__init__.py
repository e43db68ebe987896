"""Reads and writes recorded trends, in the forms that historians, loggers and people save them."""
