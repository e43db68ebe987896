"""From the columns of a table to the signals of one loop."""
