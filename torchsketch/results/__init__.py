"""What a fit reports, and its plot."""
