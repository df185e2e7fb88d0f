"""Figures on request, computed from scratch on an immutable copy of the engine's state."""
