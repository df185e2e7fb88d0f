"""Forecasts, and the outcomes that test them."""
