"""Instrument types, their reference data, and the tables from which compiled code prices them."""
