"""The instrument types, and their pricers."""
