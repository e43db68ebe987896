"""Tunes PID loops. Only `agent.api` is public: see docs/reference/python-api.md."""
