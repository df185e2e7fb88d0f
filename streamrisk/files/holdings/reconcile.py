"""Reconciles positions, instruments and prices, whose files may spell the same symbol differently."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from streamrisk.files.cells.vocabulary import CURRENCY_CODES
from streamrisk.files.holdings.positions import PositionsFile
from streamrisk.files.symbols import match_symbols, same_but_for_case
from streamrisk.model.errors import InputError
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position, major_unit

# A file of reference rates, such as the ECB's, has columns of these names.
_CURRENCIES = {"USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CNY", "HKD", "SGD"}
_PAIR = re.compile(r"([A-Z]{3})[/_.-]?([A-Z]{3})(?:=X| Curncy)?")
_REFERENCES = ("underlying", "proxy", "volatility_symbol", "yield_symbol")


class Reconciler:
    """`positions`, `instruments` and `warnings` are final once `reconcile` has been called."""

    def __init__(self, holdings: PositionsFile | None, instruments: tuple[Instrument, ...], currency: str) -> None:
        self.positions: tuple[Position, ...] = holdings.positions if holdings else ()
        self.instruments = instruments
        self.warnings = list(holdings.warnings) if holdings else []
        self._holdings = holdings
        self._implied = list(holdings.instruments.values()) if holdings else []
        self._currency = currency
        held = {position.symbol for position in self.positions}
        # Left unmatched, a row of the instruments file would be ignored, and its symbol taken for a plain share.
        self._respell(match_symbols({each.symbol for each in instruments}, held))
        names = self.wanted()
        self._respell({name: name.upper() for name in names if name.islower() and name.upper() in names})

    def wanted(self) -> set[str]:
        """The symbols whose prices may be looked up."""
        names = {position.symbol for position in self.positions}
        return names | {name for each in self.instruments for name in (each.symbol, *_references(each))}

    def reconcile(self, history: History) -> None:
        known = set(history.symbols)
        spellings = self._holdings.capitals(known) if self._holdings else {}
        self._respell(spellings | {name: name.upper() for name in self.wanted() - known if name.upper() in known})
        listed = {each.symbol: each for each in self.instruments}
        self._warn_of_unlisted(listed)
        for implied in self._implied:
            if implied.symbol in listed:
                listed[implied.symbol] = self._merged(listed[implied.symbol], implied)
            elif (implied.type, implied.currency or self._currency, implied.multiplier) != ("share", self._currency, 1):
                listed[implied.symbol] = implied
        for position in self.positions:
            if position.symbol == self._currency and position.symbol not in known:
                listed.setdefault(
                    position.symbol, Instrument(symbol=position.symbol, type="cash", place=position.place)
                )
        self.instruments = tuple(listed.values())
        for position in self.positions:
            if position.symbol in _CURRENCIES and position.symbol in known and position.symbol not in listed:
                message = f"{position.symbol} is taken for a share, at the history's prices of that name."
                self.warnings.append(f'{position.place}: {message} If it is cash, give it the type "cash".')
        foreign = {each.symbol: each.currency for each in self._implied if each.currency not in ("", self._currency)}
        for position in [each for each in self.positions if each.value is not None and each.symbol in foreign][:3]:
            self.warnings.append(
                f"{position.place}: the value of {position.symbol} is read in {self._currency}, the base currency. "
                f"If it is in {foreign[position.symbol]}, give the quantity instead."
            )
        self._compare_prices(history, self._holdings.prices if self._holdings else {})

    def rate_spellings(self, priced: Collection[str]) -> dict[str, str]:
        """Maps exchange rates that are named like eurusd or EURUSD Curncy to the names by which they are looked up."""
        codes = {major_unit(each.currency)[0] for each in (*self.instruments, *self._implied)} | {self._currency}
        pairs = {one + other for one in codes for other in codes if one and other and one != other}
        matches = match_symbols(set(priced) - self.wanted(), pairs - set(priced))
        return {name: pair for name, pair in matches.items() if not name.isupper() or " " in name}

    def used(self, priced: Collection[str]) -> set[str]:
        """The symbols that are held, those that they are priced from, and the exchange rates of their currencies."""
        listed = {each.symbol: each for each in self.instruments}
        used: set[str] = set()
        pending = {position.symbol for position in self.positions}
        while pending:
            used |= pending
            pending = {name for symbol in pending & listed.keys() for name in _references(listed[symbol])} - used
        foreign = {major_unit(listed[symbol].currency)[0] for symbol in used & listed.keys()} - {"", self._currency}
        return used | self.of_type("fx") | {symbol for symbol in priced if any(code in symbol for code in foreign)}

    def of_type(self, *types: str) -> set[str]:
        return {each.symbol for each in self.instruments if each.type in types}

    def levels(self) -> set[str]:
        """The symbols of rates, spreads and volatilities, which may legitimately halve, double or cross zero."""
        names = self.of_type("rate", "spread") | {each.symbol for each in self.instruments if each.shock == "absolute"}
        for each in self.instruments:
            names |= {each.volatility_symbol, each.yield_symbol, *(symbol for _, symbol in each.curve)}
        return names

    def _warn_of_unlisted(self, listed: Collection[str]) -> None:
        """Warns of unlisted currency pairs, contracts and bonds.

        They default to shares, which is wrong by a large factor.
        """
        for symbol, place in {each.symbol: each.place for each in self.positions if each.symbol not in listed}.items():
            pair = _PAIR.fullmatch(symbol)
            if pair and set(pair.groups()) <= set(CURRENCY_CODES) and pair[2] != self._currency:
                self.warnings.append(
                    f"{place}: {symbol} is taken for a share with a price in {self._currency}. "
                    'If it is a currency pair, give it the type "fx" in the instruments file.'
                )
            elif self._holdings and symbol in self._holdings.unsized:
                self.warnings.append(
                    f"{place}: {symbol} is a contract or a bond, but is valued as quantity times price. "
                    "Give its multiplier or its terms in the instruments file."
                )

    def _compare_prices(self, history: History, stated: Mapping[str, float]) -> None:
        """Warns of a hundredfold mismatch: brokers show London shares in pounds, but vendors quote them in pence."""
        listed = {each.symbol: each for each in self.instruments}
        for column, symbol in enumerate(history.symbols):
            if not stated.get(symbol) or (symbol in listed and major_unit(listed[symbol].currency)[1] != 1):
                continue
            prices = history.prices[~np.isnan(history.prices[:, column]), column]
            if len(prices) and 50 < prices[-1] / stated[symbol] < 200:
                self.warnings.append(
                    f"{symbol} is at {stated[symbol]:.10g} in the positions file, but at {prices[-1]:.10g} in the "
                    "history. If the history is in pence, give its currency as GBp in the instruments file."
                )

    def _merged(self, listed: Instrument, implied: Instrument) -> Instrument:
        """Merges two definitions. The instruments file may omit what the positions file says, but not contradict it."""
        currency = listed.currency or ("" if implied.currency == self._currency else implied.currency)
        if (
            listed.type != "fx"
            and implied.currency
            and major_unit(currency or self._currency)[0] != major_unit(implied.currency)[0]
        ):
            message = f'"{listed.symbol}" is in {implied.currency} here, but in {currency} at {listed.place}.'
            raise InputError(f"{message} Make them agree.", implied.place)
        if implied.multiplier not in (1, listed.multiplier):
            message = f"The multiplier is {implied.multiplier:g} here, but {listed.multiplier:g} at {listed.place}."
            raise InputError(f"{message} Make them agree.", implied.place)
        return listed if listed.type == "fx" else replace(listed, currency=currency)

    def _respell(self, spellings: Mapping[str, str]) -> None:
        def respelt(instrument: Instrument) -> Instrument:
            names = {
                key: spellings.get(getattr(instrument, key), getattr(instrument, key))
                for key in ("symbol", *_REFERENCES)
            }
            curve = tuple((years, spellings.get(symbol, symbol)) for years, symbol in instrument.curve)
            return replace(instrument, curve=curve, **names)

        if not spellings:
            return
        for each in self.instruments:
            if not same_but_for_case(each.symbol, held := spellings.get(each.symbol, each.symbol)):
                self.warnings.append(f'{each.place}: "{each.symbol}" is taken to be the position "{held}".')
        self.positions = tuple(replace(each, symbol=spellings.get(each.symbol, each.symbol)) for each in self.positions)
        self.instruments = tuple(map(respelt, self.instruments))
        self._implied = [respelt(each) for each in self._implied]


def _references(instrument: Instrument) -> Iterator[str]:
    keys = _REFERENCES[1:] if instrument.type == "fx" else _REFERENCES
    yield from filter(None, (getattr(instrument, key) for key in keys))
    yield from (symbol for _, symbol in instrument.curve)
