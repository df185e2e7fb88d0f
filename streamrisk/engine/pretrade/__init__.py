"""The pre-trade check: whether an order may be sent, given every limit and the orders that are already working."""
