"""Calculations on a history alone: the figures at its end, and the backtest."""
