"""The layouts of brokers that are not one table."""
