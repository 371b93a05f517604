"""What the benchmark, the experiments and the scale runs share."""
