"""VaR, ES and their allocation, from arrays of scenario P&L."""
