"""Compares the prices and exchange rates of a positions file with those of the history."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from streamrisk.files.holdings.positions_file import FilePrice
from streamrisk.files.notes import Note
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, major_unit
from streamrisk.risk.instruments.kind import size_of
from streamrisk.risk.instruments.reference_data import ReferenceData

# The file and the history may be of different days, so only a larger ratio than these is worth a warning.
_FAR_PRICE, _FAR_RATE = 1.8, 1.25
_WITH_MINOR_UNITS = ("GBP", "ZAR", "ILS")


def compare_prices(
    stated: Mapping[str, FilePrice], listed: Mapping[str, Instrument], history: History, base: str, *, is_cut: bool
) -> Iterator[Note]:
    """`is_cut` says that the history was cut at an earlier date, so that only a change of unit can be seen."""
    last = {
        symbol: float(column[~np.isnan(column)][-1])
        for symbol, column in zip(history.symbols, history.prices.T, strict=True)
        if not np.isnan(column).all()
    }
    currencies = [Instrument(symbol=s, currency=row.currency) for s, row in listed.items() if row.type != "fx"]
    reference = ReferenceData([*currencies, *(row for row in listed.values() if row.type == "fx")], base, last)
    for symbol, (price, _, implied_rate) in stated.items():
        currency, unit = major_unit(reference[symbol].currency)
        rate = math.prod(last[pair] ** power if last.get(pair) else math.nan for pair, power in reference.route(symbol))
        if implied_rate and not is_cut and _apart(implied_rate, rate) > _FAR_RATE < _apart(implied_rate, rate / 100):
            message = (
                f"the value of {symbol} is {implied_rate:.4g} times its quantity, price and multiplier, but "
                f"{currency} is at {rate:.4g}. Check the row, or give its multiplier in the instruments file."
            )
            yield Note(f"{listed[symbol].place}: {message}" if symbol in listed else message, symbol, "rate")
        close = last.get(symbol, 0.0)
        if close <= 0 or price <= 0 or (symbol in listed and listed[symbol].type == "option"):
            continue
        # The file's price may be in pence or in pounds, in the base currency, or that of a whole contract.
        size = size_of(listed[symbol]) if symbol in listed else 1.0
        if any(_apart(close * scale, price) <= _FAR_PRICE for scale in (1, unit, unit * rate, size, size * rate)):
            continue
        both = f"{symbol} is at {price:.10g} in the positions file, but at {close:.10g} in the history."
        if 50 < close / price < 200 and not symbol.isalpha() and len(symbol) in (9, 12):
            yield Note(f"{both} If it is a bond, give it the multiplier 0.01 in the instruments file.", symbol)
        elif 50 < close / price < 200 and (currency in _WITH_MINOR_UNITS or currency == base):
            yield Note(f"{both} If the history is in pence, give its currency as GBp in the instruments file.", symbol)
        elif not is_cut or _apart(close, price) > 50:
            yield Note(f"{both} Check that they are the same security, in the same unit and of about one date.", symbol)


def _apart(one: float, other: float) -> float:
    """The ratio of the larger to the smaller. NaN if one is unknown."""
    return math.exp(abs(math.log(one / other))) if one > 0 and other > 0 else math.nan
