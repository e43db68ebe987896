"""Runs experiments on a live loop, and keeps the safety promises of docs/safety.md."""
