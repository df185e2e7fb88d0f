"""The documented limits on size. Input that exceeds one of them is rejected."""

MAX_BOOKS = 10_000
MAX_BOOK_DEPTH = 16
MAX_SYMBOLS = 50_000
MAX_ATTRIBUTES = 200  # further columns of one instrument
MAX_NAME = 200
MAX_COMMENT = 2_000
MAX_PENDING_CHANGES = 500
MAX_SIMULATIONS = 2_000_000
MAX_WINDOW = 100_000
MAX_HORIZON = 100_000
# The number of scenarios times the larger of the numbers of books and risk factors. Such a matrix takes 1.6 GB.
MAX_CELLS = 200_000_000
# The largest price, quantity or amount. It keeps the fourth powers of their products finite.
MAX_MAGNITUDE = 1e18
# How many ids of trades and other instructions are remembered, so that a repeat is ignored.
MAX_EVENT_IDS = 500_000
# The orders in one pre-trade check, and the reservations that one shard holds.
MAX_BASKET = 1_000
MAX_RESERVATIONS = 10_000

# Trades stay in the ledger, where they can be amended and cancelled, for this many days and up to this number.
LEDGER_DAYS = 35
MAX_LEDGER_TRADES = 200_000
