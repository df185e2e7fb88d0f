"""Price and tick files."""
