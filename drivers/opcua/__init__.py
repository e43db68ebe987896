"""Reads and writes tags over OPC UA."""
