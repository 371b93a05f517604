"""What every other part stands on: memory, products, factorisations, randomness, files and ranks."""
