"""Keeps certificates, the trust list, users and secrets, as files."""
