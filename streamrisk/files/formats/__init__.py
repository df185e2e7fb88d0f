"""File formats, each opened as a grid of cells."""
