"""Runs experiments on a live loop, and keeps the promises of docs/explanation/safety.md.

docs/explanation/safety-core.md is the theory of operation.
"""
