"""What the service shows outside: the operator's OPC UA server, health and metrics."""
