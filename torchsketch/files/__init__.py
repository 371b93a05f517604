"""What outlives a process: model files, checkpoints, pickles, and their migrations."""
