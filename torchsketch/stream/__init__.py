"""From whatever the user brings to repeatable passes over the rows of A: the only loop over user data."""
