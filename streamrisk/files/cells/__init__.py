"""Parses the contents of cells: numbers, dates and column names."""
