"""Defines the records that every layer shares: reasons, remedies, samples and results."""
