"""The positions and instruments files."""
