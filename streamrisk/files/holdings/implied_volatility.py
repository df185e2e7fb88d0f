"""Gives an option the volatility that its price in the positions file implies, so that it needs no history."""

from collections.abc import Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from streamrisk.files.holdings.positions_file import FilePrice
from streamrisk.files.notes import Note
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument
from streamrisk.risk.instruments.implied import solve_implied
from streamrisk.risk.instruments.kind import end_of
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.market.window import Market, Window

# The search starts from 100%, and stays within what an instruments file may give.
_LOG_RANGE = (float(np.log(1e-4)), float(np.log(4.99)))
# A broker shows a worthless option at 0, which would imply that it can never be worth more.
_LEAST_PRICE = 0.001
_NEGLIGIBLE_MISS = 0.01
_RECENT_BARS = 300


def imply_volatilities(
    listed: dict[str, Instrument], prices: Mapping[str, FilePrice], history: History, calendar: Calendar
) -> Iterator[Note]:
    """Changes the rows in `listed`. An option with a volatility or a history of its own is left alone."""
    columns = {symbol: column for column, symbol in enumerate(history.symbols)}
    options = [
        row
        for row in listed.values()
        if row.type == "option" and not (row.volatility or row.volatility_symbol)
        if row.symbol in prices and row.symbol not in columns and row.underlying in columns
    ]
    if not options:
        return
    bar = bar_of_the_file(prices, history)
    close, solved = int(history.closes[bar]), []
    for row in options:
        closes = history.prices[: bar + 1, columns[row.underlying]]
        stated = prices[row.symbol].underlying or (prices[row.underlying].price if row.underlying in prices else None)
        spot = stated or next(iter(closes[~np.isnan(closes)][-1:].tolist()), 0.0)
        if spot <= 0 or end_of(row, calendar) <= close:
            continue
        price = max(prices[row.symbol].price, _LEAST_PRICE)
        volatility, miss = _solve(row, listed.get(row.underlying), spot, price, close, calendar)
        if abs(miss) > price / 2 and not 0.2 < spot / (row.strike or spot) < 5:
            message = (
                f'"{row.symbol}" at {price:g} cannot be an option on {row.underlying} at {spot:g}. Name its underlying '
                "in the instruments file, and add that one's prices to the history."
            )
            raise InputError(message, row.place)
        listed[row.symbol] = replace(row, volatility=volatility)
        solved.append(row)
        if abs(miss) > _NEGLIGIBLE_MISS * max(price, 1):
            message = (
                f"{row.place}: {row.symbol} is at {price:.10g}, which no volatility gives with {row.underlying} at "
                f"{spot:.10g}. It is valued at {price + miss:.6g}. Check the date of the file, or give its rate and "
                "volatility in the instruments file."
            )
            yield Note(message, row.symbol, "no volatility")
    if solved:
        which = solved[0].symbol + (f" and {len(solved) - 1:,} more" if len(solved) > 1 else "")
        yield Note(
            f"{solved[0].place}: the volatility of {which} is implied from this file's price, as of "
            f"{calendar.label(close)}. VaR holds it fixed, unless the instruments file gives a volatility_symbol."
        )


def bar_of_the_file(prices: Mapping[str, FilePrice], history: History) -> int:
    """The last bar, unless the file's prices are exactly the closes of a recent one."""
    columns = {symbol: column for column, symbol in enumerate(history.symbols)}
    shared = [symbol for symbol in prices if symbol in columns]
    stated = np.array([prices[symbol].price for symbol in shared])
    recent = history.prices[-_RECENT_BARS:, [columns[symbol] for symbol in shared]]
    matches = np.flatnonzero(np.isclose(recent, stated, rtol=1e-6, atol=0).sum(axis=1) > max(1, len(shared) / 2))
    return len(history) - (len(recent) - int(matches[-1]) if len(matches) else 1)


def _solve(
    option: Instrument, underlying: Instrument | None, spot: float, price: float, close: int, calendar: Calendar
) -> tuple[float, float]:
    """Returns the volatility, and by how much the model's price then exceeds the wanted one."""
    rows = [replace(option, volatility=1.0, currency="")]
    rows.append(
        Instrument(symbol=option.underlying, type="future" if underlying and underlying.type == "future" else "share")
    )
    spots, no_bars = np.array([spot]), np.empty((0, 1))
    window = Window.between(np.empty(0, np.int64), no_bars, no_bars)
    market = Market({option.underlying: 0}, spots, spots, window, close)
    reference = ReferenceData(rows, "USD", [option.underlying])
    layout = InstrumentLayout(
        reference, calendar, [option.symbol], market, gamma=False, max_vol_shock=0.0, horizon=0, accrues=False
    )
    level, miss = solve_implied(layout.pricing_tables(market), 0, price, _LOG_RANGE)
    return float(f"{np.exp(level):.12g}"), miss
