"""Reads users' files: settings, positions, instruments, prices, flows and forecasts."""
