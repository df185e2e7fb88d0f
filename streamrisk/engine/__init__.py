"""The deterministic engine, which turns events into snapshots, alerts and outcomes."""
