"""Choosing l2: the default, the held-out rows, their scores, and the search."""
