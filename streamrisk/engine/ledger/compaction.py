"""Keeps the ledger bounded, by folding old entries into one snapshot for each book."""

from streamrisk.engine.ledger.entries import CancelEntry, SnapshotEntry, TradeEntry
from streamrisk.engine.ledger.ledger import Ledger
from streamrisk.model.size_limits import LEDGER_DAYS, MAX_LEDGER_TRADES
from streamrisk.model.times import DAY


def compact(ledger: Ledger, close: int, oldest_price: int) -> None:
    """For use at a close. Corporate actions are kept for as long as they bear on a price since `oldest_price`."""
    horizon, trades = close - LEDGER_DAYS * DAY, ledger.amendments.trades
    if len(trades) > MAX_LEDGER_TRADES:
        times = sorted(trade.stamp.time for trade in trades.values())
        horizon = max(horizon, min(close, times[-MAX_LEDGER_TRADES // 2]))
    elif horizon < ledger.horizons.trades + DAY:
        return
    gone = {action.stamp.number for action in ledger.actions if action.stamp.time < min(horizon, oldest_price)}
    every_book = bool(gone)
    for entry in ledger.log:
        if isinstance(entry, TradeEntry | CancelEntry):
            is_old = all(member.stamp.time <= horizon for member in ledger.amendments.family(entry))
            gone.update([entry.stamp.number] * is_old)

    folded = []
    for book, snapshots in ledger.snapshots.items():
        old = [snapshot for snapshot in snapshots if snapshot.stamp.time <= horizon]
        has_old_trades = any(trade.stamp.number in gone for trade in ledger.trades.get(book, ()))
        if old and (every_book or has_old_trades or len(old) > 1 or not old[0].positions):
            gone.update(snapshot.stamp.number for snapshot in old)
            held = ledger.held(book, at=horizon, units_at=horizon)
            is_in_use = len(old) < len(snapshots) or any(
                t.stamp.number not in gone for t in ledger.trades.get(book, ())
            )
            if held or is_in_use:
                folded.append(SnapshotEntry(ledger.stamp(horizon, None, horizon), book, held, old[-1].covers))
    if gone:
        ledger.remove(gone)
    for snapshot in folded:
        ledger.add(snapshot)
    horizons = ledger.horizons
    horizons.trades, horizons.actions = max(horizons.trades, horizon), max(horizons.actions, horizon)
    ledger.save_horizons()
