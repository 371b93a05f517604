"""The race that `torchsketch race`, `torchsketch check` and the benchmark share: its peers, rules and results."""
