"""Settings, plans, and the estimates of time and memory that several routes share. Nothing here reads a clock."""
