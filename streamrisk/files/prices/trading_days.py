"""Fits a history's rows to the trading days of the calendar that the user has set, or warns that none is set."""

from collections.abc import Collection, Iterator

import numpy as np

from streamrisk.files.notes import Note
from streamrisk.model.arrays import BoolArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.market_hours import daily_calendar
from streamrisk.model.times import DAY

# A longer absence is a hole in the data, which has its own warning.
_LONGEST_CLOSURE = 14 * DAY
# A symbol that lacks fewer bars than these has a few empty cells, and not other trading days.
_FEWEST_BARS, _SMALLEST_SHARE = 4, 0.01


def on_trading_days(history: History, calendar: Calendar) -> tuple[History, list[Note]]:
    """With a calendar that the user has set, a row on a day without trading counts in the next trading day's bar.

    As with ticks, a symbol's last price in a bar is its close. Rows after the last trading day are left out, because
    their bar is not over.
    """
    if not calendar.clock.has_calendar or not len(history):
        return history, []
    bars = history.closes.copy()
    is_off = calendar.closes_of(bars) != bars
    is_off &= ~_has_traded(history, calendar, is_off)
    bars[is_off] = daily_calendar(calendar.clock).closes_of(bars[is_off])
    if (bars == history.closes).all():
        return history, []
    is_over = bars <= history.closes[-1]
    closes, is_moved = np.unique(bars[is_over]), bars != history.closes
    rows, prices = np.searchsorted(closes, bars), np.full((len(closes), len(history.symbols)), np.nan)
    prices[rows[~is_moved]] = history.prices[~is_moved]
    for row in np.flatnonzero(is_moved & is_over)[::-1].tolist():
        np.copyto(prices[rows[row]], history.prices[row], where=np.isnan(prices[rows[row]]))
    notes = []
    if not is_over.all():
        first = calendar.label(int(history.closes[~is_over][0]))
        message = (
            f'The prices from {first} on are left out: they are on no trading day of "{calendar.clock.calendar}", and '
            f"belong to the bar of {calendar.label(int(bars[-1]))}, which the history does not reach."
        )
        notes.append(Note(message))
    return History(closes, history.symbols, prices), notes


def _has_traded(history: History, calendar: Calendar, is_off: BoolArray) -> BoolArray:
    """The holidays on which the prices contradict the calendar: all have one, and a symbol without weekends moves."""
    is_weekend, priced = np.zeros(len(history), bool), ~np.isnan(history.prices)
    is_weekend[is_off] = [calendar.date_of(close).weekday() > 4 for close in history.closes[is_off].tolist()]
    prices = history.prices[:, ~priced[is_weekend].any(axis=0)]
    moves = np.diff(prices, axis=0, prepend=prices[:1]) != 0
    return np.asarray(priced.all(axis=1) & moves.any(axis=1) & calendar.daily)


def different_days(history: History, calendar: Calendar, symbols: Collection[str] | None) -> Iterator[Note]:
    """One warning, if no calendar is set and some of `symbols` trade on days on which others do not."""
    if calendar.clock.has_calendar or not calendar.daily:
        return
    names = [symbol for symbol in history.symbols if symbols is None or symbol in symbols]
    priced = ~np.isnan(history.prices)[:, np.isin(history.symbols, names)]
    is_bar = priced.any(axis=1)
    closes, priced = history.closes[is_bar], priced[is_bar]
    lacking = {}
    for column in np.flatnonzero(~priced.all(axis=0)).tolist():
        own = np.flatnonzero(priced[:, column])
        is_closure = (np.diff(own) > 1) & (np.diff(closes[own]) <= _LONGEST_CLOSURE)
        count = int((np.diff(own)[is_closure] - 1).sum())
        # A symbol that lacks most bars is sampled less often, which has its own warning.
        if count >= max(_FEWEST_BARS, _SMALLEST_SHARE * len(own)) and np.median(np.diff(own)) == 1:
            lacking[names[column]] = (count, int(own[:-1][is_closure][-1]) + 1)
    if lacking:
        symbol = max(lacking, key=lambda name: lacking[name][0])
        count, row = lacking[symbol]
        more = f", and {len(lacking) - 1:,} more lack such days" if len(lacking) > 1 else ""
        yield Note(
            f"The symbols trade on different days: {symbol} has no price on {count:,} days on which others have one, "
            f"such as {names[int(priced[row].argmax())]} on {calendar.label(int(closes[row]))}{more}. Each such day is "
            f"a bar in which {symbol} does not move, which lowers its risk. Say which days are bars with --calendar, "
            'or calendar in [clock]: "weekdays", "24/7" or an exchange\'s code such as "XNYS".'
        )
