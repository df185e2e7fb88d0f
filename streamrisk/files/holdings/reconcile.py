"""Reconciles positions, instruments and prices, whose files may spell the same symbol differently."""

import math
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from streamrisk.files.cells.vocabulary import CURRENCY_CODES
from streamrisk.files.holdings.delivery import strikes_due
from streamrisk.files.holdings.implied_volatility import bar_of_the_file, imply_volatilities
from streamrisk.files.holdings.positions_file import PositionsFile
from streamrisk.files.holdings.price_checks import compare_prices
from streamrisk.files.notes import Note
from streamrisk.files.symbols import match_symbols, same_but_for_case
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position, major_unit
from streamrisk.risk.instruments.kind import size_of

# A file of reference rates, such as the ECB's, has columns of these names.
_CURRENCIES = {"USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CNY", "HKD", "SGD"}
_PAIR = re.compile(r"([A-Z]{3})[/_.-]?([A-Z]{3})(?:=X| Curncy)?")
_REFERENCES = ("underlying", "proxy", "volatility_symbol", "yield_symbol")


class Reconciler:
    """`positions`, `instruments` and `notes` are final once `reconcile` has been called."""

    def __init__(self, holdings: PositionsFile | None, instruments: tuple[Instrument, ...], currency: str) -> None:
        self.positions: tuple[Position, ...] = holdings.positions if holdings else ()
        self.instruments = instruments
        self.notes = [*holdings.losses, *holdings.remarks] if holdings else []
        self._holdings = holdings
        self._implied = list(holdings.instruments.values()) if holdings else []
        self._prices = dict(holdings.prices) if holdings else {}
        self._unsized = dict(holdings.unsized) if holdings else {}
        self._currency = currency
        held = {position.symbol for position in self.positions}
        # Left unmatched, a row of the instruments file would be ignored, and its symbol taken for a plain share.
        self._respell(match_symbols({each.symbol for each in instruments}, held))
        # The OCC writes BRK.B as BRKB.
        named = held | {each.symbol for each in self.instruments}
        self._respell(match_symbols({each.underlying for each in self._implied if each.underlying} - named, named))
        names = self.wanted()
        self._respell({name: name.upper() for name in names if name.islower() and name.upper() in names})

    def wanted(self) -> set[str]:
        """The symbols whose prices may be looked up."""
        names = {position.symbol for position in self.positions} - {e.symbol for e in self._implied if e.type == "cash"}
        names |= {each.underlying for each in self._implied if each.underlying}
        return names | {name for each in self.instruments for name in (each.symbol, *_references(each))}

    def reconcile(
        self, history: History, calendar: Calendar, *, is_cut: bool, has_cash_ledger: bool, then: History | None = None
    ) -> History:
        """Returns the history, with the prices that only the positions file has. `is_cut`: it was cut at a date.

        `then` is the history as it was when the positions file was saved.
        """
        known = set(history.symbols)
        spellings = self._holdings.capitals(known) if self._holdings else {}
        self._respell(spellings | {name: name.upper() for name in self.wanted() - known if name.upper() in known})
        listed = {each.symbol: each for each in self.instruments}
        self._ask_for_terms(listed)
        unmarked = {each.symbol for each in self._implied if each.type in ("bond", "option")} & listed.keys() - known
        for implied in self._implied:
            if implied.symbol in listed:
                listed[implied.symbol] = self._merged(listed[implied.symbol], implied)
            elif (row := self._priceable(implied, known)) is not None:
                listed[implied.symbol] = row
        for option in (each for each in self._implied if each.model == "black-76" and each.underlying not in listed):
            future = Instrument(symbol=option.underlying, type="future", currency=option.currency, place=option.place)
            listed[future.symbol] = replace(future, multiplier=listed[option.symbol].multiplier)
        for position in self.positions:
            if position.symbol == self._currency and position.symbol not in known:
                listed.setdefault(
                    position.symbol, Instrument(symbol=position.symbol, type="cash", place=position.place)
                )
        self._warn_of_shares(listed, known)
        self.notes += compare_prices(self._prices, listed, history, self._currency, is_cut=is_cut)
        self.notes += imply_volatilities(listed, self._prices, then or history, calendar) if len(history) else ()
        described = {
            each.symbol: listed[each.symbol] for each in self._implied if each.underlying and each.symbol in listed
        }
        due = () if has_cash_ledger else strikes_due(self.positions, described, history, calendar, self._currency)
        for payment, cash in list(due):
            self.positions += (payment,)
            listed.setdefault(cash.symbol, cash)
            message = (
                f"this option expires in the money. It is taken as exercised, for {payment.quantity:,.2f} of cash."
            )
            self._note(payment.place, message, "")
        self.instruments = tuple(listed.values())
        # A model that the instruments file has chosen is marked to the file's price, unless the row gives a volatility.
        marked = sorted(
            s for s in unmarked & self._prices.keys() if listed[s].type == "bond" or listed[s].volatility_symbol
        )
        if not marked or not len(history) or is_cut:
            return history
        own = np.full((len(history), len(marked)), np.nan)
        own[bar_of_the_file(self._prices, then or history)] = [self._prices[symbol].price for symbol in marked]
        return history.widened(history.closes, (*history.symbols, *marked), np.hstack([history.prices, own]))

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
        """The symbols of rates, spreads, volatilities and options, which may rightly halve, double or cross zero."""
        names = self.of_type("rate", "spread") | {each.symbol for each in self.instruments if each.shock == "absolute"}
        for each in self.instruments:
            names |= {each.volatility_symbol, each.yield_symbol, *(symbol for _, symbol in each.curve)}
        return names | self.of_type("option")

    def _priceable(self, implied: Instrument, known: Collection[str]) -> Instrument | None:
        """The row for an instrument that only the positions file describes. None if it is a plain share.

        Without a yield or an underlying's history, a bond or an option follows its own prices.
        """
        own = Instrument(
            symbol=implied.symbol, currency=implied.currency, multiplier=implied.multiplier, place=implied.place
        )
        if implied.type == "option" and implied.underlying not in known and implied.symbol in known:
            message = f"{implied.symbol} follows its own history, since its underlying {implied.underlying} has none."
            self._note(implied.place, f"{message} Add that, so that it is repriced as an option.", implied.symbol)
            return own
        if implied.type == "bond" and known and implied.symbol not in known:
            hint = did_you_mean(implied.symbol, known)
            cure = "Add its prices to the history, or give it a yield_symbol or a curve in the instruments file."
            raise InputError(
                f'The bond "{implied.symbol}" has no price history.{hint} {cure}',
                implied.place,
            )
        row = own if implied.type == "bond" else implied
        return (
            None if (row.type, row.currency or self._currency, row.multiplier) == ("share", self._currency, 1) else row
        )

    def _ask_for_terms(self, listed: Collection[str]) -> None:
        """A contract that is taken for one share is wrong by a large factor."""
        for symbol, place in {each.symbol: each.place for each in self.positions if each.symbol not in listed}.items():
            kind, pair = self._unsized.get(symbol), _PAIR.fullmatch(symbol)
            if kind in ("future", "option"):
                row = f'"symbol,multiplier" over "{symbol},{50 if kind == "future" else 100}"'
                cure = f"Give it in the instruments file (--instruments FILE), like {row}."
                raise InputError(f'The multiplier of the {kind} "{symbol}" is not in this file. {cure}', place)
            if kind:
                message = f"{symbol} is a contract or a bond, but is valued as quantity times price."
                self._note(place, f"{message} Give its multiplier or its terms in the instruments file.", symbol)
            elif pair and set(pair.groups()) <= set(CURRENCY_CODES) and pair[2] != self._currency:
                message = f"{symbol} is taken for a share with a price in {self._currency}."
                cure = 'If it is a currency pair, give it the type "fx" in the instruments file.'
                self._note(place, f"{message} {cure}", symbol)

    def _warn_of_shares(self, listed: Mapping[str, Instrument], known: Collection[str]) -> None:
        foreign = {each.symbol: each.currency for each in self._implied if each.currency not in ("", self._currency)}
        for position in self.positions:
            symbol, place = position.symbol, position.place
            if symbol in _CURRENCIES and symbol in known and symbol not in listed and symbol not in self._prices:
                message = f"{symbol} is taken for a share, at the history's prices of that name."
                self._note(place, f'{message} If it is cash, give it the type "cash".', symbol)
            if position.value is not None and symbol in foreign:
                message = f"the value of {symbol} is read in {self._currency}, the base currency."
                self._note(place, f"{message} If it is in {foreign[symbol]}, give the quantity instead.", symbol)

    def _note(self, place: str, message: str, symbol: str) -> None:
        self.notes.append(Note(f"{place}: {message}", symbol))

    def _merged(self, listed: Instrument, implied: Instrument) -> Instrument:
        """The instruments file's row wins. It may omit the currency, but not contradict one that is stated."""
        is_guess = self._holdings is not None and implied.symbol in self._holdings.guessed_currencies
        currency = listed.currency or ("" if implied.currency == self._currency else implied.currency)
        is_other = major_unit(currency or self._currency)[0] != major_unit(implied.currency)[0]
        if listed.type != "fx" and implied.currency and is_other and not is_guess:
            message = f'"{listed.symbol}" is in {implied.currency} here, but in {currency} at {listed.place}.'
            raise InputError(f"{message} Make them agree.", implied.place)
        size = size_of(listed) * (listed.face / 100 if listed.type == "bond" else 1)
        if implied.multiplier not in (1, listed.multiplier) and not math.isclose(implied.multiplier, size):
            message = f"the multiplier of {listed.symbol} is {implied.multiplier:g} here, but {listed.multiplier:g} at"
            self._note(implied.place, f"{message} {listed.place}, which is used.", listed.symbol)
        elif listed.symbol in self._unsized and listed.multiplier == 1 and listed.type in ("future", "option"):
            self._note(listed.place, f"{listed.symbol} has a multiplier of 1. Check that this is meant.", listed.symbol)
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
                self._note(each.place, f'"{each.symbol}" is taken to be the position "{held}".', "")
        self.positions = tuple(replace(each, symbol=spellings.get(each.symbol, each.symbol)) for each in self.positions)
        self.instruments = tuple(map(respelt, self.instruments))
        self._implied = [respelt(each) for each in self._implied]
        self._prices = {spellings.get(symbol, symbol): price for symbol, price in self._prices.items()}
        self._unsized = {spellings.get(symbol, symbol): kind for symbol, kind in self._unsized.items()}


def _references(instrument: Instrument) -> Iterator[str]:
    keys = _REFERENCES[1:] if instrument.type == "fx" else _REFERENCES
    yield from filter(None, (getattr(instrument, key) for key in keys))
    yield from (symbol for _, symbol in instrument.curve)
