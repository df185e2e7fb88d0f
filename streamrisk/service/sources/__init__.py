"""The sources of ticks that a standalone monitor, a bridge or a recording reads."""
