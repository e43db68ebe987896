"""Serves the operator's HMI over OPC UA."""
