"""What each instruction checks and does."""
