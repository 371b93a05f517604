"""Kernels, and learning them from targets."""
