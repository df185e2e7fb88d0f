"""Tick sources that a standalone monitor reads itself."""
