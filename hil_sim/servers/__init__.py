"""Serves a simulated PLC on loopback, over OPC UA and Modbus."""
