"""Positions, and what trades, corporate actions and closes do to them."""
