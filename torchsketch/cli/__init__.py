"""The command line, and the data sets that it knows."""
