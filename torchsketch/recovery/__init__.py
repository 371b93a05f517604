"""From a solution in a subspace to the weights of the head, with their duality gap."""
