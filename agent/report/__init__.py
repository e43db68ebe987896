"""Makes the HTML report of a run or an analysis."""
