"""Works out the layout of a price table."""
