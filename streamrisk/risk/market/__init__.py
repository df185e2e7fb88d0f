"""Market data as arrays: the rolling window of returns, and the history behind it."""
