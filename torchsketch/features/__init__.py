"""Frozen feature maps and kernel blocks."""
