"""From the subspace's solution to weights, with the duality gap."""
