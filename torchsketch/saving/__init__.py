"""Model files, and the old names that pickled heads refer to."""
