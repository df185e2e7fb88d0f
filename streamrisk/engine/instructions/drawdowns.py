"""Keeps each drawdown's peak in step with the P&L of closed bars, and resets it.

A peak is kept relative to the cumulative P&L at the last close. So whatever adds to the P&L of closed bars, be it a
close or a correction, takes the same amount off the peak.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from streamrisk.engine.changeset import Cause
from streamrisk.engine.history.restate import gains_in_row
from streamrisk.engine.ledger.entries import TradeEntry
from streamrisk.engine.limits.figures import BySymbolAndBook, LimitFigures, total_of
from streamrisk.engine.limits.rules import STATES, books_of
from streamrisk.engine.portfolio.gains import position_gains, summed, times
from streamrisk.engine.state import EngineState
from streamrisk.model.books import counts_in
from streamrisk.model.errors import did_you_mean
from streamrisk.model.events import (
    CancelTrade,
    CorporateAction,
    Instruction,
    LoadFiles,
    PositionSnapshot,
    ResetDrawdown,
    Trade,
)
from streamrisk.model.times import NEVER
from streamrisk.risk.instruments.columns import slice_mask
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.portfolio.tree import symbols_of

# By the close of each bar.
_ByBar = Mapping[int, BySymbolAndBook]

_PEAK_IN_DOUBT = (
    'The drawdown "{}" on {} has crossed a threshold because of the {} "{}", which came after the ticks that it '
    "concerns. Its peak may rest on P&L that the book never had. Check it, and if so reset the drawdown."
)


def check_reset(state: EngineState, reset: ResetDrawdown) -> str | None:
    rules = {name: rule for name, rule in state.limits.rules.items() if rule.measure == "drawdown"}
    if reset.rule not in rules:
        return f'There is no limit "{reset.rule}" on a drawdown.{did_you_mean(reset.rule, rules)}'
    if reset.book not in books_of(rules[reset.rule], state.portfolio.tree.index):
        return f'The limit "{reset.rule}" does not apply to "{reset.book}". Name one of its books.'
    return None


def apply_reset(state: EngineState, reset: ResetDrawdown) -> None:
    portfolio, valuation = state.portfolio, state.portfolio.valuation()
    applied = state.limits.book_limits(portfolio.tree.index, portfolio.context.risk)
    (limit,) = [each for each in applied if (each.id, each.book) == (reset.rule, reset.book)]
    figures = LimitFigures(valuation, [limit], portfolio.adjustments())
    detail = f"a drawdown of {figures.figure(limit):,.2f} is reset to 0"
    state.changes.decision(reset, state.now, detail, book=reset.book, rule=reset.rule)
    state.limits.set_peak(reset.rule, reset.book, figures.gain(limit), portfolio.prices.close)
    state.rebuild_checker(valuation, Cause("limit", state.now, None, reset.id))


def end_bar(state: EngineState) -> None:
    """For use at a close, just before the bar's P&L starts again."""
    if state.portfolio.context.needs.drawdowns:
        _add_to_closed_bars(state, {NEVER: _bar_gains(state)})
        # The close itself may be a peak that no tick has shown.
        for name, book, record in state.limits.drawdowns():
            if record.peak < 0:
                state.limits.set_peak(name, book, 0.0)


def follow_slices(state: EngineState, old: ReferenceData) -> None:
    """For use after instruments have changed. One that moves between slices brings only its later P&L."""
    sliced = [each for each in state.limits.drawdowns() if state.limits.rules[each[0]].slice]
    gains, new = _bar_gains(state) if sliced else {}, state.portfolio.context.reference
    symbols = symbols_of(gains)
    for name, book, record in sliced:
        before, after = (slice_mask(each, state.limits.rules[name].selection, symbols) for each in (old, new))
        # What had no value may have been in the slice all along.
        moves = (after.members.astype(int) - before.members) * ~(before.unclassified | after.unclassified)
        if moved := total_of(times(gains, dict(zip(symbols, moves.tolist(), strict=True))), book, (), new):
            state.limits.set_peak(name, book, record.peak + moved)


@contextmanager
def moving_closes(state: EngineState) -> Iterator[None]:
    """For a change of official closes, while limits are deferred.

    It moves P&L between the open bar and the closed ones. Only a new last price or a new settlement makes any.
    """
    portfolio = state.portfolio
    if not portfolio.context.needs.drawdowns:
        yield
        return
    risk_model, old, adjustments = portfolio.risk_model, portfolio.prices.market(), portfolio.adjustments()
    expiries = {action.stamp.number: action for action in portfolio.ledger.actions if action.is_expiry}
    yield
    new = portfolio.prices.market()
    from_old = replace(old, prices=new.prices[: len(old.prices)], implied=new.implied, now=new.now)
    gains = position_gains(risk_model, from_old, portfolio.positions.holdings())
    moved = {NEVER: summed(gains, adjustments.trades_by_symbol, adjustments.gap, less=_bar_gains(state))}
    if settled := [each for each in portfolio.ledger.actions if expiries.get(each.stamp.number, each) != each]:
        since, books = min(each.stamp.booked for each in settled), _followed_books(state)
        portfolio.ledger.replace([expiries[each.stamp.number] for each in settled])
        before = _closed_gains(state, books, since)
        portfolio.ledger.replace(settled)
        moved |= _change(before, _closed_gains(state, books, since))
    _add_to_closed_bars(state, moved)


@contextmanager
def following_drawdowns(state: EngineState, instruction: Instruction) -> Iterator[None]:
    """For any instruction, while a limit is on a drawdown."""
    before, last_tick = state.limits.drawdowns(), int(state.sequencer.clock["previous"])
    with _scaling_for_flows(state, instruction), _correcting_bars(state, instruction):
        yield
    is_amendment = isinstance(instruction, CancelTrade) or (isinstance(instruction, Trade) and instruction.replaces)
    if is_amendment or (isinstance(instruction, Trade | CorporateAction) and instruction.time_or(NEVER) < last_tick):
        for name, book, old in before:
            new = state.limits.states.get((name, book), old)
            if STATES.index(new.called_for) > STATES.index(old.called_for):
                message = _PEAK_IN_DOUBT.format(name, book, instruction.tag, instruction.id)
                state.changes.data_alert("peak-in-doubt", "warning", None, state.now, message)


@contextmanager
def _scaling_for_flows(state: EngineState, instruction: Instruction) -> Iterator[None]:
    """A deposit or a withdrawal leaves a drawdown the same share of value, as it leaves the price of a fund's unit."""
    context, rules = state.portfolio.context, state.limits.rules
    is_flow = (
        isinstance(instruction, PositionSnapshot)
        or (isinstance(instruction, LoadFiles) and instruction.positions is not None)
        or (isinstance(instruction, Trade) and instruction.symbol == context.reference.cash_in(context.reference.base))
    )
    is_share = any(rules[name].unit == "share" for name, *_ in state.limits.drawdowns())
    if not (is_flow and is_share and context.settings.cash_ledger):
        yield
        return
    before = _shares_of_value(state)
    with state.evaluated_after():
        yield
        for key, (value, fall, gain) in _shares_of_value(state).items():
            # Any P&L that came with it has moved the value and the drawdown by opposite amounts.
            without_flow = sum(before[key][:2]) - fall if key in before else 0.0
            if value > 0 and without_flow > 0 and not math.isclose(value, without_flow):
                state.limits.set_peak(*key, gain + fall * value / without_flow)


def _shares_of_value(state: EngineState) -> dict[tuple[str, str], tuple[float, float, float]]:
    """The book's value, the drawdown and the bar's gain, of each limit on a drawdown as a share."""
    portfolio = state.portfolio
    applied = state.limits.book_limits(portfolio.tree.index, portfolio.context.risk)
    limits = [each for each in applied if (each.rule.measure, each.rule.unit) == ("drawdown", "share")]
    figures = LimitFigures(portfolio.valuation(), limits, portfolio.adjustments())
    return {
        (each.id, each.book): (float(figures.values[each.node]), figures.figure(each), figures.gain(each))
        for each in limits
        if not figures.why_partial(each)
    }


@contextmanager
def _correcting_bars(state: EngineState, instruction: Instruction) -> Iterator[None]:
    """For an instruction that may change the P&L of closed bars. Limits are then evaluated once that is known."""
    since, books = _reach(state, instruction)
    if since > state.portfolio.prices.close or not books:
        yield
        return
    before = _closed_gains(state, books, since)
    with state.evaluated_after():
        yield
        _add_to_closed_bars(state, _change(before, _closed_gains(state, books, since)))


def _reach(state: EngineState, instruction: Instruction) -> tuple[int, list[str]]:
    """From when, and in which books, it can change the P&L. A snapshot makes none."""
    if isinstance(instruction, CorporateAction):
        return instruction.time_or(NEVER), _followed_books(state)
    if not isinstance(instruction, Trade | CancelTrade):
        return NEVER, []
    amendments = state.portfolio.ledger.amendments
    replaced = amendments.trades.get(
        (instruction.replaces if isinstance(instruction, Trade) else instruction.trade) or ""
    )
    family = amendments.family(replaced) if replaced else []
    books = {each.book for each in [instruction, *family] if isinstance(each, Trade | TradeEntry)}
    since = min([instruction.time_or(NEVER), *(each.stamp.time for each in family)])
    return since, _followed_books(state, books) if since <= state.portfolio.prices.close else []


def _followed_books(state: EngineState, among: set[str] | None = None) -> list[str]:
    """The books whose P&L counts in a drawdown."""
    followed = {book for _, book, _ in state.limits.drawdowns()}
    books = sorted(state.portfolio.ledger.snapshots if among is None else among)
    return [book for book in books if any(counts_in(book, other) for other in followed)]


def _bar_gains(state: EngineState) -> BySymbolAndBook:
    portfolio, adjustments = state.portfolio, state.portfolio.adjustments()
    gains = position_gains(portfolio.risk_model, portfolio.prices.market(), portfolio.positions.holdings())
    return summed(gains, adjustments.trades_by_symbol, adjustments.gap)


def _closed_gains(state: EngineState, books: list[str], since: int) -> _ByBar:
    closes = state.portfolio.prices.table.closes
    first = min((record.counts_from or 0 for *_, record in state.limits.drawdowns()), default=NEVER)
    rows = np.flatnonzero((closes >= since) & (closes > first)).tolist()
    return {int(closes[row]): gains_in_row(state.portfolio, books, row) for row in rows if row}


def _change(before: _ByBar, after: _ByBar) -> dict[int, BySymbolAndBook]:
    return {close: summed(gains, less=before.get(close, {})) for close, gains in after.items()}


def _add_to_closed_bars(state: EngineState, gains: _ByBar) -> None:
    """A bar from before a drawdown began does not count in it."""
    reference = state.portfolio.context.reference
    for name, book, record in state.limits.drawdowns():
        counted = [own for close, own in gains.items() if close > (record.counts_from or 0)]
        gain = sum(total_of(own, book, state.limits.rules[name].selection, reference) for own in counted)
        if gain:
            state.limits.set_peak(name, book, record.peak - gain)
