"""Exposes the service: OPC UA for the operator's HMI, and HTTP for health and metrics."""
