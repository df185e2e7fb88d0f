"""The monitor's durable state and logs, in Redis."""
