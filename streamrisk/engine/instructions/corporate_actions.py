"""Splits, dividends, new names and write-offs. Each is checked again when it is due, since it may have waited."""

from collections.abc import Iterable

import numpy as np
from msgspec import structs

from streamrisk.engine.changeset import Cause
from streamrisk.engine.history.mend import mend
from streamrisk.engine.history.restate import restate_outcomes
from streamrisk.engine.history.unadjust import adjusted_rows
from streamrisk.engine.instructions.reconciliation import restore_old_shares
from streamrisk.engine.ledger.actions import adjusted
from streamrisk.engine.ledger.entries import ACTION_RANK, ActionEntry, EntryStamp
from streamrisk.engine.marketdata.close_table import CARRIED
from streamrisk.engine.portfolio.marks import mark_to_prices
from streamrisk.engine.state import EngineState
from streamrisk.model.events import CorporateAction, Dividend, Rename, Split, WriteOff
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import NEVER, iso


def check_action(state: EngineState, action: CorporateAction) -> str | None:
    portfolio = state.portfolio
    if action.symbol in portfolio.prices.columns and action.time_or(NEVER) < (
        horizon := portfolio.ledger.horizons.actions
    ):
        return (
            f"It took effect before {iso(horizon)}, so it is not known whether the positions include it. "
            "Send the books' positions instead, and restate the closes from an adjusted history."
        )
    return None


def apply_split(state: EngineState, split: Split) -> None:
    if stamp := _stamp_if_applicable(state, split, check_action(state, split)):
        portfolio, symbol, ratio = state.portfolio, split.symbol, split.ratio
        derivatives = portfolio.instruments.split_derivatives(symbol, ratio, stamp.time)
        restore_old_shares(state, [symbol, *derivatives], ratio, stamp)
        if derivatives:
            portfolio.update_reference()
        for each in derivatives:
            portfolio.ledger.add(ActionEntry(portfolio.ledger.stamp(stamp.time, stamp.rank, stamp.booked), each, ratio))
        portfolio.forecasts.split({symbol, *derivatives}, ratio)
        state.reservations.follow_action({symbol, *derivatives}, ratio=ratio)
        # An option's price from after the split was read with the old strike.
        prices, quality = portfolio.prices, state.sequencer.quality
        misread = [s for s in derivatives if quality.symbols["last_time"][prices.columns[s]] >= split.time_or(NEVER)]
        if stamp.booked <= prices.close:
            prices.contracts.forget(misread)
        _adjust_prices(state, split, ActionEntry(stamp, symbol, ratio=ratio))
        quotes = {
            s: float(prices.last[prices.columns[s]]) for s in misread if quality.has_ticked_since(s, prices.close)
        }
        mark_to_prices(portfolio.context, prices, quotes)
        _finish(state, split, f"{ratio:g} for 1", derivatives)


def check_dividend(state: EngineState, dividend: Dividend) -> str | None:
    prices, symbol, amount = state.portfolio.prices, dividend.symbol, dividend.amount
    too_late = check_action(state, dividend)
    if not too_late and symbol in prices.columns and amount >= (close := prices.closes[prices.columns[symbol]]):
        return f'A dividend of {amount:g} is not below the price of "{symbol}", {close:g}. Check its unit.'
    return too_late


def apply_dividend(state: EngineState, dividend: Dividend) -> None:
    if stamp := _stamp_if_applicable(state, dividend, check_dividend(state, dividend)):
        _adjust_prices(state, dividend, ActionEntry(stamp, dividend.symbol, dividend=dividend.amount))
        _finish(state, dividend, f"{dividend.amount:g} a share")


def check_rename(state: EngineState, rename: Rename) -> str | None:
    reference = state.portfolio.context.reference
    if reference[rename.symbol].type in ("cash", "fx") or reference.role(rename.symbol) == "fx":
        return f'"{rename.symbol}" is cash or an exchange rate, whose name says what it is. Send positions instead.'
    return None


def apply_rename(state: EngineState, rename: Rename) -> None:
    if stamp := _stamp_if_applicable(state, rename, check_rename(state, rename)):
        portfolio, old, new = state.portfolio, rename.symbol, rename.to
        portfolio.ledger.add(ActionEntry(stamp, old, to=new))
        portfolio.instruments.rename(old, new)
        portfolio.files.set_symbols(new if symbol == old else symbol for symbol in portfolio.files.symbols)
        portfolio.forecasts.rename(old, new)
        state.limits.follow_rename(old, new)
        state.reservations.follow_action({old}, to=new)
        if old in portfolio.archive.series:
            portfolio.archive.add(new, *portfolio.archive.series[old])
        portfolio.update_reference()
        if old in portfolio.prices.columns:
            _hand_over_prices(state, rename)
        _finish(state, rename, f"renamed {new}")


def apply_write_off(state: EngineState, write_off: WriteOff) -> None:
    if stamp := _stamp_if_applicable(state, write_off, None):
        portfolio, symbol = state.portfolio, write_off.symbol
        closes, opened = portfolio.prices.table.closes, int(state.sequencer.clock["closed"]) + 1
        if stamp.time <= portfolio.ledger.horizons.trades or stamp.time <= portfolio.first_close:
            # No outcome of that time can be restated, so the loss belongs to the open bar.
            stamp = state.stamp(structs.replace(write_off, timestamp=None), ACTION_RANK, portfolio.ledger.latest_time)
        if symbol in portfolio.prices.columns:
            # A price of exactly zero would change the symbol to absolute shocks, and leave its options unpriced.
            price = max(write_off.price, 1 / MAX_MAGNITUDE)
            state.sequencer.quality.set_last(
                symbol, price, max(stamp.booked, opened, state.sequencer.quality.quoted_at(symbol))
            )
            portfolio.prices.open_at(symbol, price)
        mark = portfolio.unit_gains([symbol]).mark(symbol, write_off.price, stamp.time)
        portfolio.ledger.add(ActionEntry(stamp, symbol, ends=True, mark=mark))
        cause = Cause("corporate-action", state.now, symbol, write_off.id)
        restate_outcomes(portfolio, np.flatnonzero(closes >= stamp.booked).tolist(), {symbol}, cause)
        _finish(state, write_off, f"written off at {write_off.price:g}")


def _stamp_if_applicable(state: EngineState, action: CorporateAction, refusal: str | None) -> EntryStamp | None:
    """An action is kept even if its symbol is unknown, because a trade from before it may still arrive."""
    if refusal:
        state.changes.refuse(action, refusal, state.now)
        return None
    state.sequencer.follow_columns(state.portfolio.context)
    stamp = state.stamp(action, ACTION_RANK, state.portfolio.ledger.latest_time)
    # The tick that made the last close did not reflect an action that is stamped at that close.
    is_at_close = stamp.time == state.portfolio.prices.close
    return structs.replace(stamp, time=stamp.time + 1, booked=stamp.time + 1) if is_at_close else stamp


def _adjust_prices(state: EngineState, action: CorporateAction, entry: ActionEntry) -> None:
    portfolio, prices, quality = state.portfolio, state.portfolio.prices, state.sequencer.quality
    portfolio.ledger.add(entry)
    if (column := prices.columns.get(entry.symbol)) is None:
        return
    if entry.stamp.booked > prices.close:
        # A tick from the action's time on already reflects it.
        earlier = None
        if quality.has_ticked_since(entry.symbol, action.time_or(NEVER)):
            earlier = state.sequencer.sampler.taken_before(action.time_or(NEVER))
        else:
            prices.last[column] = adjusted(prices.last[column], [entry])
            quality.mark_unsaved(entry.symbol)
        prices.sub_bars.adjust_open(column, entry.ratio, entry.dividend, earlier)
        is_absolute = portfolio.context.reference.shock(entry.symbol) == "absolute"
        prices.adjust_close(entry.symbol, entry.ratio, entry.dividend, absolute=is_absolute)
    elif row := int(np.searchsorted(prices.table.closes, entry.stamp.booked)):
        table, dirty = prices.table.copy(), np.zeros(prices.table.prices.shape, bool)
        first, factor = adjusted_rows(table, column, row, entry, state.history.scales.get(entry.symbol))
        table.prices[first:row, column] *= factor
        dirty[first : row + 1, column] = True
        close = int(table.closes[row])
        earlier = sub_bar_grid(portfolio.context.calendar).times(close) < entry.stamp.booked
        prices.sub_bars.split_closed(close, column, entry.ratio, table.prices[row, column], earlier)
        cause = Cause("corporate-action", state.now, entry.symbol, action.id)
        mend(portfolio, table, dirty, quality.symbols["last_time"], cause, to_the_end=entry.ratio != 1)


def _hand_over_prices(state: EngineState, rename: Rename) -> None:
    """The new symbol gets the old one's closes wherever it has none, and its last price unless it has a later one."""
    portfolio, prices, quality = state.portfolio, state.portfolio.prices, state.sequencer.quality
    prices.track([rename.to])
    state.sequencer.follow_columns(portfolio.context)
    old, new = prices.columns[rename.symbol], prices.columns[rename.to]
    if quality.quoted_at(rename.symbol) > quality.quoted_at(rename.to):
        quality.set_last(rename.to, prices.last[old], quality.quoted_at(rename.symbol))
    table, dirty = prices.table.copy(), np.zeros(prices.table.prices.shape, bool)
    dirty[:, new] = lacks = table.sources[:, new] == CARRIED
    for array in (table.prices, table.sources, table.moves.returns, table.moves.changes):
        array[lacks, new] = array[lacks, old]
    prices.sub_bars.hand_over(old, new)
    if np.isnan(prices.closes[new]) and not np.isnan(prices.opens[old]):
        prices.opens[new] = prices.opens[old]
        prices.last[new] = prices.last[old] if np.isnan(prices.last[new]) else prices.last[new]
    mend(
        portfolio,
        table,
        dirty,
        quality.symbols["last_time"],
        Cause("corporate-action", state.now, rename.to, rename.id),
    )


def _finish(state: EngineState, action: CorporateAction, what: str, more: Iterable[str] = ()) -> None:
    portfolio = state.portfolio
    changed = portfolio.recompute(portfolio.ledger.books_with([action.symbol, *more]))
    if changed or action.symbol in portfolio.risk_model.layout.factor_rows:
        state.changes.audit(state.now, action.tag, f"{action.symbol}: {what}", cause=action.id)
        state.refresh(
            portfolio.rebuild(), Cause("corporate-action", action.time_or(state.now), action.symbol, action.id)
        )
