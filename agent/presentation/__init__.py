"""Formats settings, models and tables, for the terminal, the report and the HMI alike."""
