"""The stated limits on size. Input past one of them is refused."""

MAX_BOOKS = 10_000
MAX_BOOK_DEPTH = 16
MAX_SYMBOLS = 50_000
MAX_NAME = 200
MAX_COMMENT = 2_000
MAX_SIMULATIONS = 2_000_000
MAX_WINDOW = 100_000
MAX_HORIZON = 100_000
# Scenarios times the larger of books and risk factors: 1.6 GB a matrix.
MAX_CELLS = 200_000_000
# Of a price, a quantity or an amount. Fourth powers of their products stay finite.
MAX_MAGNITUDE = 1e18
# Ids of trades and other events that are remembered, so that a repeat is ignored.
MAX_EVENT_IDS = 500_000
