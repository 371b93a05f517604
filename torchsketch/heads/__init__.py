"""The modules that hold weights."""
