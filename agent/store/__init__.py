"""Stores what outlives a run: the journal, the results and the samples."""
