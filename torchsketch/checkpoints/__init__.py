"""Saving a fit in progress, recognising its problem again, and resuming files of earlier versions."""
