"""Official closes in a running engine: filling, comparing and restating the window and its outcomes."""
