"""The tree of books, and its value, P&L, sensitivities and limit measures, computed from scratch."""
