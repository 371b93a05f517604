"""Where the rows of A come from after the first pass."""
