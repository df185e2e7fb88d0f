"""Marks options, bonds and forwards to their own prices.

A price is turned into an implied level at the time when it comes. That level then stands until the contract's next
price, so the contract moves with its factors in between.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from streamrisk.engine.context import EngineContext
from streamrisk.engine.marketdata.close_table import CARRIED, OFFICIAL
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.model.arrays import FloatArray
from streamrisk.risk.instruments.implied import solve_implied
from streamrisk.risk.instruments.kind import end_of
from streamrisk.risk.market.window import Market


class Marks(NamedTuple):
    levels: dict[str, float]
    unusable: dict[str, str]  # why a price could not be used


def solve_marks(context: EngineContext, quotes: Mapping[str, float], market: Market) -> Marks:
    """It leaves out a contract that has expired, or whose factors have no prices."""
    reference, calendar, now, marks = context.reference, context.calendar, max(market.now, market.close), Marks({}, {})
    live = []
    for symbol in quotes:
        if not reference.kind(symbol).is_repriced:
            marks.unusable[symbol] = f'"{symbol}" is cash, so its ticks are not used. Send its exchange rate as a pair.'
        elif end_of(reference[symbol], calendar) > now and market.columns.keys() >= set(reference.needs([symbol])):
            live.append(symbol)
    pricing = context.layout(live, market).pricing_tables(market) if live else None
    for number, symbol in enumerate(live):
        assert pricing is not None
        row, kind, quote = reference[symbol], reference.kind(symbol), quotes[symbol]
        price = kind.value_of_quote(row, quote, calendar.day_number(now), context.levels(symbol, market))
        level, miss = solve_implied(pricing, number, price, kind.implied_range)
        # An option that has nothing else to go by is worth no less than it would be with no volatility.
        if miss == 0 or (miss > 0 and kind.needs_own_price(row) and symbol not in market.implied):
            marks.levels[symbol] = level
        if miss and not math.isnan(miss):
            side = "below the least" if miss > 0 else "above the most"
            marks.unusable[symbol] = (
                f'"{symbol}" is quoted at {quote:.10g}, which is {side} that its model can give, {quote + miss:.10g}. '
                "It is not marked to that price. Check the price, its unit and the instrument's terms."
            )
    return marks


def mark_to_prices(context: EngineContext, prices: MarketPrices, quotes: Mapping[str, float]) -> bool:
    """Marks at the present time and prices. Returns whether that has given a contract its first value."""
    contracts, reference = prices.contracts, context.reference
    levels, unusable = solve_marks(context, quotes, prices.market())
    first = {s: levels[s] for s in levels.keys() - contracts.implied if reference.kind(s).needs_own_price(reference[s])}
    contracts.set_implied(levels, first)
    contracts.set_unusable(levels, unusable)
    return bool(first)


def carry_to_close(context: EngineContext, prices: MarketPrices, symbols: Collection[str]) -> None:
    """Replaces these contracts' last prices with the model's, so that their closes fit those of their factors."""
    market, day = prices.market(), context.calendar.day_number(prices.now)
    live = [s for s in symbols if s in market.implied and end_of(context.reference[s], context.calendar) > prices.now]
    valuation = context.prices_only(live, market) if live else None
    for symbol in live if valuation else ():
        assert valuation is not None
        row, kind, place = context.reference[symbol], context.reference.kind(symbol), valuation.layout.index[symbol]
        value = valuation.worth[place] / valuation.pricing.instruments["amount"][place]
        # A quote's value is linear in the quote.
        one, two = (kind.value_of_quote(row, quote, day, context.levels(symbol, market)) for quote in (1.0, 2.0))
        if math.isfinite(quote := 1 + (value - one) / (two - one)):
            prices.last[prices.columns[symbol]] = quote


def marks_of_closes(
    context: EngineContext,
    prices: MarketPrices,
    end: int,
    is_wanted: Callable[[str, int], bool] = lambda *_: True,
    scale: Callable[[int], FloatArray | float] = lambda _: 1.0,
) -> Marks:
    """From each contract's last own close before the row `end` of the table, if `is_wanted` for that row.

    `scale` gives what a row's prices must be multiplied by to be in today's shares.
    """
    table, by_row, marks = prices.table, dict[int, list[str]](), Marks({}, {})
    for symbol in filter(prices.columns.__contains__, context.reference.markable):
        rows = np.flatnonzero(table.sources[:end, prices.columns[symbol]] != CARRIED).tolist()
        if rows and is_wanted(symbol, rows[-1]):
            by_row.setdefault(rows[-1], []).append(symbol)
    for row, symbols in by_row.items():
        closes = table.prices[row] * scale(row)
        market = Market(prices.columns, closes, closes, prices.window, int(table.closes[row]))
        quotes = {symbol: float(closes[prices.columns[symbol]]) for symbol in symbols}
        levels, unusable = solve_marks(context, quotes, market)
        marks.levels.update(levels)
        marks.unusable.update(unusable)
    return marks


def mark_to_closes(
    context: EngineContext,
    prices: MarketPrices,
    ticked: Collection[str] = (),
    has_split_since: Callable[[str, int], bool] = lambda *_: False,
) -> None:
    """For use at a start, and after closes or terms have changed. `ticked` have a price in the open bar."""
    contracts, table = prices.contracts, prices.table

    def is_wanted(symbol: str, row: int) -> bool:
        is_official = table.sources[row, prices.columns[symbol]] == OFFICIAL
        is_new = symbol not in contracts.opening_implied
        return (is_official or is_new) and not has_split_since(symbol, int(table.closes[row]))

    levels, unusable = marks_of_closes(context, prices, len(table), is_wanted)
    unmarked = {s: float(prices.last[prices.columns[s]]) for s in ticked if s not in contracts.implied}
    contracts.set_implied({s: level for s, level in levels.items() if s not in ticked or s in unmarked}, levels)
    contracts.set_unusable(levels.keys() - ticked, {s: why for s, why in unusable.items() if s not in ticked})
    if unmarked:
        mark_to_prices(context, prices, unmarked)
