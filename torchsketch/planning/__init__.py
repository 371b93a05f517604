"""Pure functions from a problem's shape, the settings and the memory budget to a plan. No clock, and no tensor."""
