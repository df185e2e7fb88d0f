"""The compiled fast path, which evaluates every limit after every tick."""
