"""Repeatable passes over the rows of A, and the stores that keep them."""
