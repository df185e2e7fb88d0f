"""The VaR methods, and the scenarios that each of them and each stress test gives."""
