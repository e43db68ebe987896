"""Reads and writes tags over Modbus TCP and RTU."""
