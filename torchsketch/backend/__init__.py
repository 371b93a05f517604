"""The basic tools: memory, matrix products, factorisations, random numbers, files and distributed ranks."""
