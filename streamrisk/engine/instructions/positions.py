"""Trades, their amendments and cancellations, and position snapshots."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial

import numpy as np

from streamrisk.engine.changeset import Cause
from streamrisk.engine.instructions.reconciliation import place_correction, report_new_break
from streamrisk.engine.ledger.entries import (
    SNAPSHOT_RANK,
    TRADE_RANK,
    CancelEntry,
    EntryKey,
    EntryStamp,
    Leg,
    SnapshotEntry,
    TradeEntry,
    added,
)
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.engine.ledger.lots import Moment
from streamrisk.engine.ledger.trade_gains import TradeAdjustment
from streamrisk.engine.ledger.unit_gains import UnitGains
from streamrisk.engine.portfolio.marks import mark_to_prices
from streamrisk.engine.portfolio.positions import Book
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import too_large, unlisted_of
from streamrisk.model.books import lineage
from streamrisk.model.events import CancelTrade, PositionSnapshot, Trade
from streamrisk.model.times import MIN_TIME, NEVER, TIME_STEP, iso
from streamrisk.risk.instruments.kind import end_of


def check_trade(state: EngineState, trade: Trade) -> str | None:
    forgotten = trade.replaces and _is_forgotten(state, trade.replaces)
    return forgotten or check_holdings(state, [trade.book], [trade.symbol])


def apply_trade(state: EngineState, trade: Trade) -> None:
    """An amendment is kept by every shard, since the trade that it ends may be in another."""
    portfolio, ledger, book, symbol = state.portfolio, state.portfolio.ledger, trade.book, trade.symbol
    mark, gains, is_first_mark = None, None, False
    if state.owns(book):
        ledger.open_book(book)
        portfolio.prices.track(portfolio.context.reference.needs([symbol]))
        is_first_mark = _give_first_mark(portfolio, trade)
        reference = portfolio.context.reference
        gains = portfolio.unit_gains([symbol, *[reference.cash_in(reference[symbol].currency)] * bool(ledger.cash)])
        mark = gains.mark(symbol, _price_of(portfolio, trade), _quoted_at(state, symbol), _traded_at(state, trade))
    stamp = state.stamp(trade, TRADE_RANK, partial(_latest_snapshot_time, ledger, book))
    if trade.replaces:
        stamp = place_correction(state, stamp, trade.replaces, trade)
    ledger.add(entry := TradeEntry(stamp, trade.id, book, symbol, trade.quantity, trade.price, trade.replaces, mark))
    state.reservations.follow_trade(ledger.amendments, entry, trade.order)
    cause = Cause("trade", stamp.time if trade.timestamp else state.now, symbol, trade.id)
    if gains and _is_plain(portfolio, entry):
        changed = {book: _add_plain(portfolio, entry, gains)}
    else:
        changed = portfolio.recompute(_books_of_family(state, entry))
        report_new_break(state, entry)
    if gains and symbol in reference.expiring and stamp.time > end_of(reference[symbol], portfolio.context.calendar):
        message = (
            f'The trade "{trade.id}" is from after "{symbol}" expired, so its position is worth nothing. Check it.'
        )
        state.changes.data_alert("expired", "warning", symbol, state.now, message, trade.id)
    if is_first_mark:
        portfolio.complete_marks()
        state.refresh(portfolio.rebuild(), cause)
    else:
        state.follow_positions(changed, cause)


def check_cancel(state: EngineState, cancel: CancelTrade) -> str | None:
    return _is_forgotten(state, cancel.trade)


def apply_cancel(state: EngineState, cancel: CancelTrade) -> None:
    portfolio, ledger = state.portfolio, state.portfolio.ledger
    trade = ledger.amendments.trades.get(cancel.trade)
    stamp = state.stamp(cancel, TRADE_RANK, partial(_latest_snapshot_time, ledger, trade.book if trade else ""))
    ledger.add(entry := CancelEntry(place_correction(state, stamp, cancel.trade, None), cancel.trade))
    state.reservations.follow_trade(ledger.amendments, entry)
    state.changes.audit(
        state.now, "cancel", f'the trade "{cancel.trade}" is cancelled', subject=cancel.trade, cause=cancel.id
    )
    cause = Cause("trade", cancel.time_or(state.now), trade.symbol if trade else None, cancel.id)
    state.follow_positions(portfolio.recompute(_books_of_family(state, entry)), cause)


def check_snapshot(state: EngineState, snapshot: PositionSnapshot) -> str | None:
    if snapshot.time_or(NEVER) < (horizon := state.portfolio.ledger.horizons.trades):
        return f"It is from before {iso(horizon)}, and the trades up to then are no longer kept. Send a newer one."
    return check_holdings(state, [snapshot.book], [symbol for symbol, held in snapshot.positions.items() if held])


def apply_snapshot(state: EngineState, snapshot: PositionSnapshot) -> None:
    portfolio, book = state.portfolio, snapshot.book
    portfolio.ledger.open_book(book)
    stamp = state.stamp(snapshot, SNAPSHOT_RANK, partial(portfolio.ledger.latest_time, book))
    before = dict(portfolio.positions.books)
    add_snapshot(state, stamp, book, snapshot.positions, stamp.key)
    if book not in before:
        portfolio.positions.put(book, Book({}))
    changed, reference = portfolio.recompute([book]), portfolio.context.reference
    cash = [
        symbol
        for symbol, quantity in before.get(book, Book({})).held.items()
        if reference[symbol].type == "cash" and quantity
    ]
    if (
        portfolio.ledger.cash
        and changed[book].keys() & cash
        and all(reference[s].type != "cash" for s in snapshot.positions)
    ):
        message = f"The positions of {book} list no cash, so it has none now, and its value is not its net asset value."
        state.changes.data_alert("reconciliation", "warning", None, state.now, message, snapshot.id)
    state.changes.audit(state.now, "positions", f"{len(changed[book])} positions changed", book=book, cause=snapshot.id)
    state.follow_positions(changed, Cause("positions", snapshot.time_or(state.now), None, snapshot.id))


def add_snapshot(
    state: EngineState, stamp: EntryStamp, book: str, positions: Mapping[str, float], covers: EntryKey
) -> None:
    """What a snapshot changes within the open bar is taken to be traded at the market."""
    portfolio, held, marks = (
        state.portfolio,
        {symbol: quantity for symbol, quantity in positions.items() if quantity},
        {},
    )
    if stamp.booked > portfolio.prices.close:
        symbols = sorted({*held, *portfolio.positions.held(book)})
        gains = portfolio.unit_gains(symbols)
        marks = {s: mark for s in symbols if (mark := gains.mark(s, None, _quoted_at(state, s)))}
    portfolio.ledger.add(SnapshotEntry(stamp, book, held, covers, marks))


def check_holdings(state: EngineState, books: Iterable[str], symbols: Collection[str]) -> str | None:
    """Why these books could not hold these symbols, beside all that is held already."""
    portfolio, reference = state.portfolio, state.portfolio.context.reference
    if portfolio.context.settings.strict_instruments and (unlisted := unlisted_of(symbols, reference)):
        return unlisted
    layout, columns = portfolio.risk_model.layout, portfolio.prices.columns
    new = set(reference.needs(symbols)).difference(layout.factor_rows)
    count = len(portfolio.tree) + len(
        {node for book in books if state.owns(book) for node in lineage(book)}.difference(portfolio.tree.index)
    )
    tracked = len(columns) + len(new.difference(columns))
    return too_large(count, len(layout.factors) + len(new), portfolio.context.risk, tracked)


def _is_forgotten(state: EngineState, id: str) -> str | None:
    """Only the shard that had the trade can tell, so with several shards this is never sure."""
    if (
        state.is_only_shard
        and f"trade:{id}" in state.seen.contents
        and id not in state.portfolio.ledger.amendments.trades
    ):
        is_waiting = any(each.id == id for each in state.sequencer.state.position_changes)
        return None if is_waiting else f'The trade "{id}" is no longer in the ledger. Send an opposite trade instead.'
    return None


def _latest_snapshot_time(ledger: Ledger, book: str) -> int:
    return max(ledger.horizons.firm, snapshot.stamp.time if (snapshot := ledger.latest_snapshot(book)) else MIN_TIME)


def _quoted_at(state: EngineState, symbol: str) -> int:
    factors = state.portfolio.context.reference.factors(symbol)
    return state.sequencer.quality.quoted_at(factors[0] if factors else symbol)


def _traded_at(state: EngineState, trade: Trade) -> int:
    """The time up to which interest has accrued. The clock follows the ticks, so it may lag a little behind a trade."""
    now = state.portfolio.prices.now
    time = min(trade.time_or(now), state.sequencer.open_close)
    return now if 0 <= time - now < 2 * TIME_STEP and time < state.sequencer.open_close else time


def _price_of(portfolio: PortfolioState, trade: Trade) -> float | None:
    """A trade without a price is done at the market. If its bar is over, that is the bar's close."""
    prices, time = portfolio.prices, trade.time_or(NEVER)
    if (
        trade.price is not None
        or time > prices.close
        or portfolio.context.reference.factors(trade.symbol) != (trade.symbol,)
    ):
        return trade.price
    close = float(prices.table.prices[np.searchsorted(prices.table.closes, time), prices.columns[trade.symbol]])
    return None if np.isnan(close) else close


def _give_first_mark(portfolio: PortfolioState, trade: Trade) -> bool:
    """A trade's price is the first price of a symbol that has none."""
    prices, symbol, reference = portfolio.prices, trade.symbol, portfolio.context.reference
    if (
        trade.price
        and reference.kind(symbol).needs_own_price(reference[symbol])
        and symbol not in prices.contracts.implied
    ):
        return mark_to_prices(portfolio.context, prices, {symbol: trade.price})
    if trade.price and reference.factors(symbol) == (symbol,) and np.isnan(prices.last[prices.columns[symbol]]):
        prices.open_at(symbol, trade.price)
        return True
    return False


def _books_of_family(state: EngineState, entry: TradeEntry | CancelEntry) -> list[str]:
    family = state.portfolio.ledger.amendments.family(entry)
    return sorted({each.book for each in family if isinstance(each, TradeEntry) and state.owns(each.book)})


def _is_plain(portfolio: PortfolioState, trade: TradeEntry) -> bool:
    """Whether the trade simply adds to its position, so that its book need not be derived again."""
    ledger, stamp, close = portfolio.ledger, trade.stamp, portfolio.prices.close
    snapshot = ledger.latest_snapshot(trade.book)
    assert snapshot is not None
    return (
        len(ledger.amendments.family(trade)) == 1
        and stamp.key > snapshot.stamp.key
        and (stamp.booked > close or snapshot.stamp.booked <= close)
        and not any(ledger.actions.after(trade.symbol, stamp.key))
    )


def _add_plain(portfolio: PortfolioState, trade: TradeEntry, gains: UnitGains) -> dict[str, float]:
    old, ledger = portfolio.positions.books.get(trade.book, Book({})), portfolio.ledger
    opening, adjustment = old.held if old.opening is None else old.opening, old.trade_adjustment
    by_symbol = dict(old.symbol_adjustments)
    moves, flows = ledger.follow([ledger.lot_of(Leg(trade.stamp, trade.quantity, trade))], Moment())
    moves.setdefault(trade.symbol, 0.0)
    if trade.stamp.booked <= portfolio.prices.close:
        opening = opening | {symbol: added(opening.get(symbol, 0.0), moved) for symbol, moved in moves.items()}
    elif trade.mark:
        parts = [(trade.symbol, trade.quantity * gains.gain(trade.symbol, trade.mark.price, trade.mark.rate))]
        parts += [(flow.symbol, flow.amount * gains.gain(flow.symbol, 1.0, flow.rate)) for flow in flows]
        for symbol, gain in (part for part in parts if part[1]):
            adjustment, by_symbol[symbol] = adjustment - gain, by_symbol.get(symbol, 0.0) - gain
    changed = {symbol: added(old.held.get(symbol, 0.0), moved) for symbol, moved in moves.items()}
    portfolio.positions.update(trade.book, old.held | changed, opening, TradeAdjustment(adjustment, by_symbol))
    return changed
