"""What keeps an order from being judged. Each of these denies it."""

import math
from collections.abc import Iterable, Sequence

from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import BookLimit
from streamrisk.engine.state import EngineState
from streamrisk.engine.validation import unlisted_of
from streamrisk.model.arrays import FloatArray
from streamrisk.model.books import lineage
from streamrisk.model.errors import did_you_mean
from streamrisk.model.orders import DenialReason
from streamrisk.model.symbols import looks_like_contract
from streamrisk.risk.instruments.kind import end_of


class DoubtError(Exception):
    """`books` are those whose positions, orders or limits the `detail` speaks of."""

    def __init__(self, reason: DenialReason, detail: str, *books: str) -> None:
        super().__init__(detail)
        self.reason, self.detail, self.books = reason, detail, tuple(filter(None, books))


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


def check_new_book(book: str, books: Sequence[str], *, has_limit: bool) -> None:
    """A mistyped book would escape the limits of the one that was meant."""
    alike = {name.casefold(): name for name in books}
    meant = next(
        (alike[name.casefold()] for name in lineage(book) if name not in books and name.casefold() in alike), None
    )
    if meant or not has_limit or any(character in book for character in "*?["):
        hint = f' Did you mean "{meant}"?' if meant else did_you_mean(book, books) or " Name one that exists."
        why = "" if has_limit else ", and no limit would apply to it"
        raise DoubtError("unknown-book", f'There is no book "{book}"{why}.{hint}')


def check_prices(state: EngineState, symbol: str, book: str) -> None:
    """For an order in this book. Nobody may hold its symbol yet, and then no alert has said that it is stale."""
    prices, sequencer = state.portfolio.prices, state.sequencer
    for factor in state.portfolio.context.reference.needs([symbol]):
        if factor not in prices.columns or math.isnan(prices.last[prices.columns[factor]]):
            hint = did_you_mean(factor, prices.columns.keys() - {factor}) or " Add its prices to the history."
            raise DoubtError("unknown-symbol", f'"{factor}" has no price.{hint}', book)
        is_overdue = sequencer.quality.is_overdue(factor, state.now, int(sequencer.clock["began"]))
        if why := _doubt_about(state, factor, is_overdue=is_overdue):
            raise DoubtError("stale-price", why, book)


def _doubt_about(state: EngineState, factor: str, *, is_overdue: bool = False) -> str | None:
    suspects = state.sequencer.state.suspects
    if is_overdue or factor in suspects.stale:
        return f"{factor} has had no price for {state.portfolio.context.settings.feed.stale_after} of trading hours."
    if factor in suspects.jumps:
        return f"{factor} has jumped to {suspects.jumps[factor].price:g}, which no tick has confirmed yet."
    if factor in state.portfolio.prices.unopened:
        return f"{factor} has had no price since a gap in the feed."
    return None


def check_held_prices(state: EngineState, figures: LimitFigures, limit: BookLimit, held: FloatArray) -> None:
    """`held` are the quantities that the limit counts, by instrument."""
    layout, suspects = figures.valuation.layout, state.sequencer.state.suspects
    if suspects.stale or suspects.jumps or state.portfolio.prices.unopened:
        for factor in sorted({*suspects.stale, *suspects.jumps, *state.portfolio.prices.unopened}):
            if held[layout.needs[0, layout.needs[1] == layout.factor_rows.get(factor, -1)]].any():
                why = _doubt_about(state, factor)
                detail = f'The limit "{limit.id}" on {limit.book} rests on a stale price. {why}'
                raise DoubtError("stale-price", detail, limit.book, limit.rule.reference)


def check_ordered(figures: LimitFigures, limit: BookLimit, ordered: Iterable[int]) -> None:
    """`ordered` are the instruments that orders would add to the limit's book."""
    valuation, key, layout = figures.valuation, limit.scenario_set, figures.valuation.layout
    excluded = valuation.coverage(key).excluded
    mask = figures.slices.mask(limit.rule.selection) if limit.rule.slice else None
    for number in ordered:
        if mask and mask.unclassified[number]:
            columns = " and ".join(name for name, _ in limit.rule.selection)
            raise unjudged(limit, f'"{layout.symbols[number]}" needs its {columns} in the instruments file.')
        if excluded[number] and (mask is None or mask.members[number]):
            gaps = valuation.risk_model.scenario_sets[key].gaps if key else {}
            rows = (row for row in layout.needs[1, layout.needs[0] == number].tolist() if row in gaps)
            raise unjudged(limit, (valuation.unpriced.get(number) or gaps[next(rows)]).detail)


def unjudged(limit: BookLimit, why: str) -> DoubtError:
    detail = f'The limit "{limit.id}" on {limit.book} cannot be judged. {why}'
    return DoubtError("unjudged", detail, limit.book, limit.rule.reference)
