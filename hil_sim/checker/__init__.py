"""Judges the seven safety promises from what a simulated PLC saw, and nothing inside the agent.

It reads the PLC's record of scans, reads and writes. Of the agent it knows only the site file's
limits, and each command with the outcome and settings that it printed. `promises.check` is the way
in. Each module states its own allowances, and tests/bench shows that the checker fails when a
safeguard of the agent is switched off.
"""
