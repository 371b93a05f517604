"""Many outputs without an n × k array: fused passes, their preconditioner, L-BFGS on them, and their certificate."""
