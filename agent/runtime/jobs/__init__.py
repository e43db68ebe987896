"""Holds the runner's jobs: tune, retune, apply, rollback and recover."""
