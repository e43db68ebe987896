"""Reads the files of programs that write no plain table. Each has a module here."""
