"""From whatever the user passes to checked batches and encoded targets: the only loop over user data."""
