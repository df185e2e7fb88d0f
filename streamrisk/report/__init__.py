"""Presents results as terminal tables, HTML, CSV and DataFrames."""
