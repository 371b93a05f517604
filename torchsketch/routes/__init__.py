"""The ways from a problem to its weights, one class each. Importing a route's module offers it to the planner."""

from torchsketch.routes import direct, estimator, full, fused, growth, interior, row_gram, sparse

__all__ = ["direct", "estimator", "full", "fused", "growth", "interior", "row_gram", "sparse"]
