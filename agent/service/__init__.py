"""Many loops for months: commands, proposals, recovery and upkeep. It knows no protocol."""
