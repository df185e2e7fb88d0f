"""The limits in force and their states."""
