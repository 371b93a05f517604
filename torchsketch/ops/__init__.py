"""Products, factorisations, memory, random numbers, files and ranks, on every kind of device."""
