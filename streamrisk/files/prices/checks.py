"""Data-quality checks on a price history. They only warn, and never change the data."""

import re
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction

import numpy as np

from streamrisk.files.notes import Note
from streamrisk.files.prices.trading_days import different_days
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.option_symbols import option_terms
from streamrisk.model.times import DAY

Label = Callable[[int], str]

_SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50])
_SMALLEST_JUMP = np.log(1.2)
_TYPICAL_MOVES = 12  # a move of this many times the median move is a jump
_FLAT_DAYS, _FLAT_BARS = 10, 500
_ABSENT_DAYS = 14
_LEVEL_NAME = re.compile(
    r"\^(TNX|TYX|FVX|IRX|MOVE|SKEW)|[$^.]?(V?VIX\w{0,2}|VX[NDO]|RVX|OVX|GVZ|VSTOXX|V2X|VDAX\w*|DVOL)"
    r"|([A-Z]{1,6}[ _-]?)?\d+(\.\d)?[ _-]?(YR?|YEARS?|MO?|MONTHS?|W|WK|WEEKS?)(=RR| INDEX)?"
    r"|(DGS|DTB|DFII|BAML)\w+|DFF|EFFR|FEDFUNDS|T\d+Y\w+|.*(SOFR|SONIA|ESTR|IBOR).*"
    r"|(.*[ ._-])?(YIELDS?|YLD|VOL|VOLATILITY|IV|IVOL)([ ._-].*)?"
)


def check_history(
    history: History, calendar: Calendar, symbols: Collection[str] | None = None, levels: Collection[str] = ()
) -> list[Note]:
    """Checks `symbols`, or all of them.

    `levels` are rates and spreads, for which a ratio of two prices is meaningless.
    """
    notes = [*_spacing(history, calendar, symbols), *different_days(history, calendar, symbols)]
    for column, symbol in enumerate(history.symbols):
        if symbols is not None and symbol not in symbols:
            continue
        priced = ~np.isnan(history.prices[:, column])
        closes, prices = history.closes[priced], history.prices[priced, column]
        if not len(prices):
            continue

        def label(row: int, closes: IntArray = closes) -> str:
            return calendar.label(int(closes[row]))

        is_level = symbol in levels or _is_named_for_a_level(symbol)
        # A yield is quoted to a basis point, and near zero it may rightly stand still for weeks.
        shortest = (_FLAT_DAYS if calendar.daily else _FLAT_BARS) * (6 if is_level else 1)
        kinds = [_absences(closes, history.closes, calendar), _flat_runs(prices, label, shortest)]
        if _looks_like_returns(prices):
            kinds = [iter([_returns_warning(label, len(prices))])]
        elif not is_level:
            kinds += [_not_positive(prices, label), _jumps(prices, label)]
        notes += [Note(f"{symbol} {finding}", symbol) for kind in kinds for finding in kind]
    return notes


def _is_named_for_a_level(symbol: str) -> bool:
    """Whether the name is that of a yield, a tenor, an option or a volatility, none of which can split."""
    return symbol != "3M" and bool(_LEVEL_NAME.fullmatch(symbol.upper()) or option_terms(symbol))


def _spacing(history: History, calendar: Calendar, symbols: Collection[str] | None) -> Iterator[Note]:
    columns = [index for index, symbol in enumerate(history.symbols) if symbols is None or symbol in symbols]
    steps = np.diff(history.closes[~np.isnan(history.prices[:, columns]).all(axis=1)])
    if len(steps) > 2 and (days := float(np.median(steps)) / DAY) > 5:
        yield Note(
            f"The history's rows are about {days:.0f} days apart. Each is one bar, so a horizon of 1 is that long."
        )
    elif len(steps) > 2 and not calendar.daily and steps.min() >= 2 * calendar.length and steps.min() < DAY / 2:
        yield Note("The history's rows are further apart than the bar, yet each return counts as one bar's.")


def _absences(closes: IntArray, every: IntArray, calendar: Calendar) -> Iterator[str]:
    steps = np.diff(closes)
    long = steps > _ABSENT_DAYS * DAY
    for row in np.flatnonzero(long & (steps > 4 * np.median(steps))).tolist() if long.any() else ():
        yield (
            f"has no price between {calendar.label(int(closes[row]))} and {calendar.label(int(closes[row + 1]))}. "
            "The whole move counts as one bar's."
        )
    spanned = int(np.searchsorted(every, closes[-1]) - np.searchsorted(every, closes[0])) + 1
    if calendar.daily and len(closes) > 3 and np.median(np.diff(np.searchsorted(every, closes))) > 1:
        yield (
            f"has a price on only {len(closes):,} of its {spanned:,} bars. It stands still in between, so its risk "
            "and its correlations are wrong. Give its price for every bar."
        )
    missed = len(every) - int(np.searchsorted(every, closes[-1], side="right"))
    if missed >= (5 if calendar.daily else _FLAT_BARS):
        yield (
            f"has no price after {calendar.label(int(closes[-1]))}, though the history runs to "
            f"{calendar.label(int(every[-1]))}. Its last price stands for those {missed:,} bars, which lowers its risk."
        )


def _flat_runs(prices: FloatArray, label: Label, shortest: int) -> Iterator[str]:
    edges = np.flatnonzero(np.concatenate([[True], prices[1:] != prices[:-1], [True]]))
    for run in np.flatnonzero(np.diff(edges) >= shortest).tolist():
        first, end = edges[run : run + 2].tolist()
        yield (
            f"is flat at {prices[first]:.10g} for {end - first:,} bars, from {label(first)} to {label(end - 1)}. "
            "A stale price lowers its risk."
        )


def _looks_like_returns(prices: FloatArray) -> bool:
    """Whether a series looks like returns, which unlike prices do not stay near their previous value.

    Returns are centred on 0, or on 1 if they are gross returns.
    """
    if len(prices) < 5 or not (spread := float(prices.std())):
        return False
    uncorrelated = np.diff(prices).std() > 1.1 * spread
    both_signs = min((prices < 0).mean(), (prices > 0).mean()) >= 0.2
    gross = len(prices) >= 60 and spread > 0.003 and abs(prices.mean() - 1) < spread / 3
    return bool(uncorrelated and (both_signs or gross))


def _returns_warning(label: Label, count: int) -> str:
    return f"looks like returns, and not prices, from {label(0)} to {label(count - 1)}. Give its price levels."


def _not_positive(prices: FloatArray, label: Label) -> Iterator[str]:
    if (rows := np.flatnonzero(prices <= 0)).size:
        others = f" and is not above 0 on {len(rows) - 1:,} other bars" if len(rows) > 1 else ""
        yield (
            f"is {prices[rows[0]]:.10g} on {label(int(rows[0]))}{others}. It is taken as a real price; "
            "if it stands for a gap, leave the cell empty."
        )


def _jumps(prices: FloatArray, label: Label) -> Iterator[str]:
    if len(prices) < 2 or (prices < 0).any():
        return
    rows = np.flatnonzero(prices > 0)
    moves = np.diff(np.log(prices[rows]))
    if np.abs(moves).max(initial=0) <= _SMALLEST_JUMP:
        return
    typical = float(np.median(np.abs(moves))) if len(moves) >= 10 else 0.0
    explained = -1
    for at in np.flatnonzero(np.abs(moves) > max(_SMALLEST_JUMP, min(_TYPICAL_MOVES * typical, 0.6))).tolist():
        if at == explained:
            continue
        before, after = prices[rows[at : at + 2]]
        move = f"goes from {before:.10g} to {after:.10g} on {label(int(rows[at + 1]))}"
        reverts = at + 1 < len(moves) and abs(moves[at] + moves[at + 1]) < 0.2 * abs(moves[at])
        # A split comes without warning, whereas in a crash the preceding days are volatile too.
        sudden = np.abs(moves[max(0, at - 5) : at]).max(initial=0) < 0.4 * abs(moves[at])
        if abs(abs(moves[at]) - np.log(100)) < 0.3:
            explained = at + 1 if reverts else explained
            back = ", and back on the next bar" if reverts else ""
            yield f"{move}{back}: a hundredfold change of unit, as between pence and pounds?"
        elif reverts:
            explained = at + 1
            yield f"{move}, and back to {prices[rows[at + 2]]:.10g}: a spike that reverts. Is it a bad price?"
        elif sudden and (split := _split(float(moves[at]))):
            yield f"{move}, like an unadjusted {split}. Unless the move is real, give adjusted prices."


def _split(move: float) -> str:
    """The split that would explain a move in the log price, allowing for the day's own move."""
    misses = np.abs(abs(move) - np.log(_SPLITS))
    nearest = int(misses.argmin())
    ratio = Fraction(float(_SPLITS[nearest]))
    if (misses[nearest] > (0.03 if ratio < 2 else 0.11) and ratio < 4) or (ratio < 2 and move > 0):
        return ""
    if misses[nearest] > 0.3:
        return "split or change of unit"
    if ratio > 8:
        return "split" if move < 0 else "reverse split"
    return f"{ratio.numerator}-for-{ratio.denominator} split" if move < 0 else f"1-for-{ratio} reverse split"
