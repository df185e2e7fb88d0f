"""Risk calculations on arrays: measures, scenarios, pricing, allocation and stress tests."""
