"""What keeps an order from being judged. Each of these denies it."""

import math
from collections.abc import Collection

import numpy as np

from streamrisk.engine.limits.rules import BookLimit
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import unlisted_of
from streamrisk.model.arrays import FloatArray
from streamrisk.model.errors import did_you_mean
from streamrisk.model.orders import DenialReason
from streamrisk.model.symbols import looks_like_contract
from streamrisk.risk.instruments.kind import end_of
from streamrisk.risk.portfolio.valuation import Valuation


class DoubtError(Exception):
    def __init__(self, reason: DenialReason, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


def check_symbol(state: EngineState, symbol: str) -> None:
    """For an order that is being checked."""
    context, prices = state.portfolio.context, state.portfolio.prices
    reference = context.reference
    if context.settings.strict_instruments and (unlisted := unlisted_of([symbol], reference)):
        raise DoubtError("unknown-symbol", unlisted)
    if symbol not in reference.listed and looks_like_contract(symbol):
        raise DoubtError("unknown-symbol", f'"{symbol}" looks like a future or an option, but has no terms. Send them.')
    row = reference[symbol]
    if row.expiry and reference.kind(symbol).expires and end_of(row, context.calendar) <= max(state.now, prices.now):
        raise DoubtError("unknown-symbol", f'"{symbol}" expired on {row.expiry}.')


def check_prices(state: EngineState, symbols: Collection[str]) -> None:
    """For the symbols of orders, which nobody may hold yet, so that no alert has said that they are stale."""
    prices, sequencer = state.portfolio.prices, state.sequencer
    for factor in state.portfolio.context.reference.needs(symbols):
        if factor not in prices.columns or math.isnan(prices.last[prices.columns[factor]]):
            hint = did_you_mean(factor, prices.columns.keys() - {factor}) or " Add its prices to the history."
            raise DoubtError("unknown-symbol", f'"{factor}" has no price.{hint}')
        is_overdue = sequencer.quality.is_overdue(factor, state.now, int(sequencer.clock["began"]))
        if why := _doubt_about(state, factor, is_overdue=is_overdue):
            raise DoubtError("stale-price", why)


def _doubt_about(state: EngineState, factor: str, *, is_overdue: bool = False) -> str | None:
    suspects = state.sequencer.state.suspects
    if is_overdue or factor in suspects.stale:
        return f"{factor} has had no price for {state.portfolio.context.settings.feed.stale_after} of trading hours."
    if factor in suspects.jumps:
        return f"{factor} has jumped to {suspects.jumps[factor].price:g}, which no tick has confirmed yet."
    if factor in state.portfolio.prices.unopened:
        return f"{factor} has had no price since a gap in the feed."
    return None


def check_limit(
    state: EngineState, valuation: Valuation, limit: BookLimit, held: FloatArray, ordered: Collection[int]
) -> None:
    """`held` are the quantities that the limit covers, by instrument. `ordered` are the instruments of its orders."""
    key, layout, suspects = limit.scenario_set, valuation.layout, state.sequencer.state.suspects
    if not valuation.has_scenarios(key, limit.confidence_index):
        raise unjudged(limit, valuation.why_not(key, limit.node, limit.confidence_index).detail)
    coverage = valuation.coverage(key)
    if limit.node in coverage.missing:
        raise unjudged(limit, coverage.missing[limit.node].detail)
    for number in ordered:
        if coverage.excluded[number]:
            gaps = valuation.risk_model.scenario_sets[key].gaps if key else {}
            rows = (row for row in layout.needs[1, layout.needs[0] == number].tolist() if row in gaps)
            raise unjudged(limit, (valuation.unpriced.get(number) or gaps[next(rows)]).detail)
    if suspect := suspects.stale | suspects.jumps.keys() | state.portfolio.prices.unopened:
        for row in np.unique(layout.needs[1, held[layout.needs[0]] != 0]).tolist():
            if layout.factors[row] in suspect:
                why = _doubt_about(state, layout.factors[row])
                raise DoubtError("stale-price", f'The limit "{limit.id}" on {limit.book} rests on a stale price. {why}')


def unjudged(limit: BookLimit, why: str) -> DoubtError:
    return DoubtError("unjudged", f'The limit "{limit.id}" on {limit.book} cannot be judged. {why}')
