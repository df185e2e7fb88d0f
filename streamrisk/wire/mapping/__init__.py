"""Finds ticks and trades in messages of any shape."""
