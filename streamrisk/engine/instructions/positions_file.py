"""A positions file in a running engine: the whole firm at a time, or else the books whose rows have changed."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from msgspec import structs

from streamrisk.engine.instructions.positions import add_snapshot
from streamrisk.engine.instructions.reconciliation import Break, differences, in_words, is_in_new_shares
from streamrisk.engine.ledger.entries import SNAPSHOT_RANK, added
from streamrisk.engine.portfolio.first_entries import book_digest, rows_by_book
from streamrisk.engine.portfolio.positions import Book
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.state import EngineState
from streamrisk.model.events import LoadFiles, Split
from streamrisk.model.instruments import Position
from streamrisk.model.times import NEVER, iso
from streamrisk.risk.instruments.currencies import COINS

# A file is held back for confirmation if it leaves out over half of the firm, and at least this many positions.
_FEWEST_DROPPED = 3


def dropped_by(files: LoadFiles, states: Sequence[EngineState]) -> str:
    """Why the positions need a person's confirmation, or an empty string. `states` are those of all shards."""
    listed = {(row.book, row.symbol) for row in files.positions or ()}
    books, held = {book for book, _ in listed}, set()
    for portfolio in (state.portfolio for state in states):
        for name, book in portfolio.positions.books.items():
            if files.is_partial and name not in books:
                continue
            if files.as_of is not None:
                held |= {(name, symbol) for symbol in portfolio.ledger.held(name, at=files.as_of, units_at=files.as_of)}
            elif name in books or (book.filed and "positions" in files.digests):
                held |= {(name, symbol) for symbol, quantity in book.held.items() if quantity}
    reference = states[0].portfolio.context.reference
    if states[0].portfolio.ledger.cash:  # many a back office's file has no cash
        held = {(book, symbol) for book, symbol in held if reference[symbol].type != "cash"}
    dropped, held_books = held - listed, {book for book, _ in held}
    is_most = (2 * len(dropped) > len(held) and len(listed) < len(held)) or 2 * len(held_books - books) > len(
        held_books
    )
    if files.positions is None or files.confirmed or len(dropped) < _FEWEST_DROPPED or not is_most:
        return ""
    return (
        f"The positions file leaves out {len(dropped):,} of the {len(held):,} positions that are held, and "
        f"{len(held_books - books):,} of the {len(held_books):,} books, so it was not applied. It may be half written. "
        "If it is right, run `streamrisk load FILE --confirm`."
    )


def apply_firm(state: EngineState, files: LoadFiles, as_of: int) -> None:
    """Every book gets a snapshot, and each difference from the ledger at that time is a reconciliation break."""
    portfolio, ledger = state.portfolio, state.portfolio.ledger
    rows = rows_by_book(files.positions or (), state.owns)
    quantities, breaks, notes = _quantities(state, rows), [], set[str]()
    for book in rows:
        ledger.open_book(book)
    for book in list(rows if files.is_partial else ledger.snapshots):
        before = ledger.held(book, at=as_of, units_at=as_of)
        positions = _in_old_shares(state, before, quantities.get(book, {}), notes)
        if positions or before or ledger.trades.get(book) or book in portfolio.positions.books:
            stamp = ledger.stamp(as_of, SNAPSHOT_RANK, min(as_of, state.sequencer.open_close))
            add_snapshot(state, stamp, book, positions, stamp.key)
        # A value or a weight gives another quantity at every price.
        sized = {row.symbol for row in rows.get(book, ()) if row.quantity is None and row.symbol in before}
        breaks += [
            each
            for each in differences(book, before, positions)
            if each.symbol not in sized and not _is_rounding(state, each)
        ]
    if not files.is_partial:
        ledger.horizons.firm = as_of
        ledger.save_horizons()
    _mark_filed(portfolio, rows, () if files.is_partial else portfolio.positions.books)
    portfolio.recompute(list(ledger.snapshots))
    if breaks and as_of <= portfolio.prices.close:
        portfolio.forecasts.mark_outdated()
    for each in breaks:
        state.changes.audit(state.now, "reconciliation", str(each), book=each.book, subject=each.symbol, cause=files.id)
    if breaks or notes:
        message = f"The positions file of {iso(as_of)} differs from the monitor: {in_words(breaks)}. The file stands."
        message = " ".join([*[message] * bool(breaks), *sorted(notes)])
        state.changes.data_alert("reconciliation", "warning", None, state.now, message, files.id)
        state.warnings.append(message)


def apply_changed_books(state: EngineState, files: LoadFiles) -> None:
    """A file without a time replaces, as of now, each book whose rows have changed. By hand, it replaces all it has."""
    portfolio, ledger, books = state.portfolio, state.portfolio.ledger, state.portfolio.positions.books
    rows = rows_by_book(files.positions or (), state.owns)
    is_own = "positions" in files.digests and not files.is_partial  # whether it is the file that the settings name
    left = [name for name, book in books.items() if is_own and book.filed and name not in rows]
    changed = {
        name: own for name, own in rows.items() if files.by_hand or books.get(name, Book({})).filed != book_digest(own)
    }
    quantities, notes = _quantities(state, changed), set[str]()
    for book in [*changed, *left]:
        ledger.open_book(book)
        before, latest = ledger.held(book), ledger.latest_snapshot(book)
        assert latest is not None
        positions = _in_old_shares(state, before, quantities.get(book, {}), notes)
        add_snapshot(
            state, state.stamp(files, SNAPSHOT_RANK, partial(ledger.latest_time, book)), book, positions, latest.covers
        )
        detail = "its rows in the positions file changed, and replaced its positions"
        if breaks := differences(book, before, positions):
            notes.add(
                f"The positions file has no time (positions_as_of), and replaced what {book} held: {in_words(breaks)}."
            )
        if breaks or not files.by_hand:
            state.changes.audit(state.now, "settings", detail, book=book)
    if is_own:
        _mark_filed(portfolio, changed, left)
    portfolio.recompute([*changed, *left])
    state.warnings += sorted(notes)


def warn_of_differences(state: EngineState, positions: Sequence[Position]) -> None:
    """For a file without a time, which leaves alone the books whose rows are as they were."""
    rows, books = rows_by_book(positions, state.owns), state.portfolio.positions.books
    breaks = []
    for book in sorted({*rows, *books}):
        sized = {row.symbol for row in rows.get(book, ()) if row.quantity is None}
        filed: dict[str, float] = {}
        for row in rows.get(book, ()):
            filed[row.symbol] = added(filed.get(row.symbol, 0.0), row.quantity or 0.0)
        breaks += [
            each for each in differences(book, state.portfolio.positions.held(book), filed) if each.symbol not in sized
        ]
    if breaks:
        cure = "The store stands. Set positions_as_of to make the file the whole firm at a time."
        state.warnings.append(f"The positions file differs from the store: {in_words(breaks)}. {cure}")


def _is_rounding(state: EngineState, difference: Break) -> bool:
    row = state.portfolio.context.reference[difference.symbol]
    is_coin = row.currency in COINS
    return row.type == "cash" and abs(difference.held - difference.filed) * row.multiplier < (1e-8 if is_coin else 0.01)


def _quantities(state: EngineState, rows: Mapping[str, list[Position]]) -> dict[str, dict[str, float]]:
    portfolio, every = state.portfolio, [row for own in rows.values() for row in own]
    portfolio.prices.track(portfolio.context.reference.needs({row.symbol for row in every}))
    return portfolio.context.quantities(every, portfolio.prices.market().at_close(portfolio.prices.opens))


def _in_old_shares(
    state: EngineState, held: Mapping[str, float], filed: Mapping[str, float], notes: set[str]
) -> dict[str, float]:
    """The file's quantities, without any split that is due in the open bar and that they have already."""
    positions, reference = dict(filed), state.portfolio.context.reference
    for split in state.sequencer.state.actions:
        if isinstance(split, Split) and split.time_or(NEVER) <= state.sequencer.open_close:
            for symbol in held.keys() & filed.keys():
                is_split = split.symbol == symbol or (
                    reference.kind(symbol).has_underlying and reference[symbol].underlying == split.symbol
                )
                if is_split and is_in_new_shares(held[symbol], filed[symbol], split.ratio):
                    positions[symbol] = filed[symbol] / split.ratio
                    notes.add(f"The positions file has {symbol} in the new shares already. It is split only once.")
    return positions


def _mark_filed(portfolio: PortfolioState, rows: Mapping[str, list[Position]], others: Iterable[str]) -> None:
    positions = portfolio.positions
    for name, digest in (dict.fromkeys(others, "") | {name: book_digest(own) for name, own in rows.items()}).items():
        positions.put(name, structs.replace(positions.books.get(name, Book({})), filed=digest))
