"""Message formats of ticks and instructions, and the credentials of connections."""
