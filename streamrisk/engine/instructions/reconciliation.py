"""Differences between the ledger and a snapshot, and what they say of the entries that arrive afterwards."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from streamrisk.engine.ledger.entries import TRADE_RANK, CancelEntry, EntryStamp, SnapshotEntry, TradeEntry
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.engine.state import EngineState
from streamrisk.model.events import Trade
from streamrisk.model.times import iso

_BREAKS_NAMED = 5
# A split by less than this cannot be told from trading, unless the quantities match exactly.
_CLEAR_SPLIT = 1.5
_SPLIT_TOLERANCE = 0.15


class Break(NamedTuple):
    book: str
    symbol: str
    held: float
    filed: float

    def __str__(self) -> str:
        return f"{self.symbol}: the monitor held {self.held:,.10g}, and the file has {self.filed:,.10g}"


def differences(book: str, held: Mapping[str, float], filed: Mapping[str, float]) -> list[Break]:
    pairs = (Break(book, symbol, held.get(symbol, 0.0), filed.get(symbol, 0.0)) for symbol in sorted({*held, *filed}))
    return [each for each in pairs if not math.isclose(each.held, each.filed, rel_tol=1e-12)]


def in_words(breaks: Sequence[Break]) -> str:
    more = f"; and {len(breaks) - _BREAKS_NAMED:,} more" if len(breaks) > _BREAKS_NAMED else ""
    return "; ".join(f"{each.book}, {each}" for each in breaks[:_BREAKS_NAMED]) + more


def is_in_new_shares(held: float, filed: float, ratio: float) -> bool:
    """A back office often books a split the night before. Its file then has about `ratio` times what is held."""
    tolerance = _SPLIT_TOLERANCE if max(ratio, 1 / ratio) >= _CLEAR_SPLIT else 1e-9
    return bool(held) and math.isclose(filed, held * ratio, rel_tol=tolerance)


def _gap(ledger: Ledger, snapshot: SnapshotEntry, symbol: str) -> float:
    """How much more the snapshot has than the entries before it explain. It is 0 for a book's first."""
    expected = ledger.held_before(snapshot)
    return 0.0 if expected is None else snapshot.positions.get(symbol, 0.0) - expected.get(symbol, 0.0)


def place_correction(state: EngineState, stamp: EntryStamp, id: str, amendment: Trade | None) -> EntryStamp:
    """Dates a correction of the trade `id` that has no timestamp back to a snapshot which shows it already."""
    ledger = state.portfolio.ledger
    trade = ledger.amendments.trades.get(id)
    snapshots = ledger.snapshots.get(trade.book, ()) if trade else ()
    snapshot = next((each for each in snapshots if trade and each.includes(trade.stamp)), None)
    if trade is None or snapshot is None or stamp.key <= snapshot.covers:
        return stamp
    is_same = amendment is not None and (amendment.book, amendment.symbol) == (trade.book, trade.symbol)
    change, gap = (
        (amendment.quantity if amendment and is_same else 0.0) - trade.quantity,
        _gap(ledger, snapshot, trade.symbol),
    )
    if stamp.rank != TRADE_RANK and change and math.isclose(gap, change) and snapshot.covers == snapshot.stamp.key:
        return structs.replace(stamp, time=snapshot.stamp.time, rank=TRADE_RANK, booked=snapshot.stamp.booked)
    if gap * change > 0:
        message = (
            f'The trade "{id}" is corrected on top of the positions of {iso(snapshot.stamp.time)}, which differed from '
            f"the monitor in {trade.book}, {trade.symbol}. If they had the correction, send the positions again."
        )
        state.changes.data_alert("reconciliation", "warning", trade.symbol, state.now, message, id)
    return stamp


def report_new_break(state: EngineState, trade: TradeEntry) -> None:
    """For a trade that has arrived after the positions file which should include it."""
    ledger = state.portfolio.ledger
    snapshot = ledger.latest_snapshot(trade.book)
    if snapshot is None or snapshot.stamp.time != ledger.horizons.firm or not snapshot.includes(trade.stamp):
        return
    is_plain = trade.replaces is None and not any(ledger.actions.after(trade.symbol, trade.stamp.key))
    gap = _gap(ledger, snapshot, trade.symbol)
    if is_plain and gap and math.isclose(gap, -trade.quantity) and ledger.amendments.ended_by(trade) is None:
        filed = snapshot.positions.get(trade.symbol, 0.0)
        detail = str(Break(trade.book, trade.symbol, filed - gap, filed))
        state.changes.audit(state.now, "reconciliation", detail, book=trade.book, subject=trade.symbol, cause=trade.id)
        message = (
            f'The trade "{trade.id}" is from before the positions file of {iso(snapshot.stamp.time)}, which does not '
            f"show it, so it changes nothing. {trade.book}, {detail}. Load a newer file if this one is old."
        )
        state.changes.data_alert("reconciliation", "warning", trade.symbol, state.now, message, trade.id)


def restore_old_shares(state: EngineState, symbols: Sequence[str], ratio: float, stamp: EntryStamp) -> None:
    """For a split that is sent after a snapshot of the close before it, which was in the new shares already."""
    ledger, closes = state.portfolio.ledger, state.portfolio.prices.table.closes
    night = max(closes[closes < stamp.time].tolist(), default=stamp.time)
    for book in ledger.books_with(symbols):
        snapshot = ledger.latest_snapshot(book, at=stamp.time - 1)
        held = ledger.held_before(snapshot) if snapshot and snapshot.stamp.time >= night else None
        if snapshot is None or held is None:
            continue
        filed = snapshot.positions
        early = {s: filed[s] / ratio for s in symbols if is_in_new_shares(held.get(s, 0.0), filed.get(s, 0.0), ratio)}
        if early:
            again = ledger.stamp(snapshot.stamp.time, snapshot.stamp.rank, snapshot.stamp.booked)
            ledger.add(structs.replace(snapshot, stamp=again, positions=filed | early))
            detail = f"{', '.join(early)} was in the new shares already, and is split only once"
            state.changes.audit(state.now, "reconciliation", detail, book=book)


def report_unmatched(state: EngineState, close: int) -> None:
    """At a close: the bar's amendments and cancellations whose trade has still not come."""
    ledger, since = state.portfolio.ledger, state.portfolio.prices.close
    for entry in ledger.amendments.unmatched():
        if since < entry.stamp.booked <= close and f"trade:{entry.replaces}" not in state.seen.contents:
            what = "cancelled" if isinstance(entry, CancelEntry) else "amended"
            message = f'The trade "{entry.replaces}" was {what}, but the monitor has never had it. Check that id.'
            state.changes.data_alert("reconciliation", "warning", None, close, message)
