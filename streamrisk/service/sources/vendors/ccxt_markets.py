"""Finds our symbols among a ccxt venue's markets, and reads their terms."""

from collections.abc import Iterable, Mapping
from typing import Any

from streamrisk.files.source_cache import Listing
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import did_you_mean
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import SECOND
from streamrisk.service.sources.vendors.vendor import UnservedError

VenueMarket = Mapping[str, Any]

_USUAL_QUOTES = ("USD", "USDT", "USDC", "EUR")


class VenueMarkets:
    def __init__(self, markets: Iterable[VenueMarket], currency: str, calendar: Calendar, place: str) -> None:
        self._currency, self._calendar, self._place = currency, calendar, place
        self._by_symbol = {market["symbol"]: market for market in markets}
        spot = [market for market in self._by_symbol.values() if market["spot"]]
        # A venue may give a spot market and a contract one id. It then means the spot market.
        self._by_id = {market["id"]: market for market in (*self._by_symbol.values(), *spot)}
        self._by_pair = {market["base"] + market["quote"]: (market, False) for market in spot}
        self._by_pair = {market["quote"] + market["base"]: (market, True) for market in spot} | self._by_pair

    def listing(self, symbol: str, name: str, *, is_rate: bool) -> Listing:
        """`name` is ccxt's symbol, the venue's own, a pair of currencies, or a coin to price in the base currency."""
        name = name if name in self._by_symbol or name in self._by_id else name.upper()
        pair = self._by_pair.get(name)
        if (market := self._by_symbol.get(name) or self._by_id.get(name)) and not (is_rate and pair):
            return Listing(theirs=market["symbol"]) if is_rate else self._of_market(symbol, market)
        if is_rate and pair:
            return Listing(theirs=pair[0]["symbol"], is_inverted=pair[1])
        if pair := self._by_pair.get(name + self._currency):
            terms = self._terms(symbol, currency=self._currency)
            return Listing(theirs=pair[0]["symbol"], is_inverted=pair[1], terms=terms, currency=self._currency)
        coin = name.removesuffix(self._currency) if is_rate else name
        if others := [quote for quote in _USUAL_QUOTES if coin + quote in self._by_pair or quote == coin]:
            cure = f'Set currency = "{others[0]}", or take the price from another source.'
            raise UnservedError(f"The venue has no market of {coin} against {self._currency}. {cure}")
        hint = did_you_mean(name, self._by_symbol) or ' Write it like "BTC/USDT", or give it an alias.'
        raise UnservedError(f"The venue has no such market.{hint}")

    def _of_market(self, symbol: str, market: VenueMarket) -> Listing:
        theirs, size, settle = market["symbol"], market.get("contractSize"), market.get("settle")
        if market["spot"]:
            return Listing(theirs=theirs, terms=self._terms(symbol, currency=market["quote"]), currency=market["quote"])
        is_linear = market.get("linear") and settle == market["quote"]
        is_inverse = market.get("inverse") and settle == market["base"]
        if market.get("option") or not (size and (is_linear or is_inverse)):
            kind = "an option" if market.get("option") else "a contract that is neither linear nor inverse"
            return Listing(theirs=theirs, objection=f"It is {kind}, whose terms cannot be taken from the venue.")
        expiry = market.get("expiry")
        terms = self._terms(
            symbol,
            type="future" if is_linear else "inverse-future",
            currency=settle,
            multiplier=float(size),
            expiry=self._calendar.date_of(self._calendar.close_of(expiry * SECOND // 1000)) if expiry else None,
        )
        return Listing(theirs=theirs, terms=terms, currency=market["quote"] if is_linear else "")

    def _terms(self, symbol: str, **terms: Any) -> Instrument:
        return Instrument(symbol=symbol, calendar="24/7", place=self._place, **terms)
