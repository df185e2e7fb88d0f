"""Tick validation, the event-time clock, and the prices that result."""
