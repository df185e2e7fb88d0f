"""Applies the positions file at start-up."""

from collections.abc import Callable

from msgspec import structs

from streamrisk.engine.portfolio.positions import Book, digest
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.instruments import Position


def apply_positions_file(portfolio: PortfolioState, owns: Callable[[str], bool]) -> list[str]:
    """Replaces the positions of each book whose rows in the file have changed, and returns those books."""
    rows: dict[str, list[Position]] = {name: [] for name, book in portfolio.positions.books.items() if book.filed}
    for position in portfolio.setup.positions:
        if owns(position.book):
            rows.setdefault(position.book, []).append(position)
    digests = {name: digest(own) if own else "" for name, own in rows.items()}
    changed = [name for name in rows if portfolio.positions.books.get(name, Book({})).filed != digests[name]]
    market = portfolio.prices.market(portfolio.prices.opens)
    quantities = portfolio.context.quantities([row for name in changed for row in rows[name]], market)
    for name in changed:
        if portfolio.first_start:
            portfolio.positions.put(name, Book(quantities.get(name, {})))
        else:
            portfolio.restate(name, quantities.get(name, {}))
        portfolio.positions.put(
            name, structs.replace(portfolio.positions.books[name], filed=digests[name], dropped=not rows[name])
        )
    return [] if portfolio.first_start else changed
