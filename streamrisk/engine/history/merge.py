"""Takes official closes in: from a history file, or from an instruction for one symbol."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from msgspec import json

from streamrisk.engine.changeset import Cause
from streamrisk.engine.context import max_jumps
from streamrisk.engine.history.mend import mend
from streamrisk.engine.history.unadjust import as_traded
from streamrisk.engine.ledger.entries import ACTION_RANK, ActionEntry, EntryStamp
from streamrisk.engine.marketdata.close_table import CARRIED, OFFICIAL, CloseTable
from streamrisk.engine.marketdata.sequencer import EventSequencer
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.events import Dividend, Split
from streamrisk.model.history import History
from streamrisk.model.records import Stored
from streamrisk.model.times import MIN_TIME, NEVER
from streamrisk.risk.market.sub_bars import checked_fixings
from streamrisk.risk.market.window import Window
from streamrisk.risk.portfolio.tree import symbols_of

_MISMATCHES_NAMED = 5
_CURE = "The stored closes stand. Send any split or dividend, or else run `streamrisk load FILE --restate`."


class HistoryMerger:
    """It fills what is missing, reports what differs, and with `restate` replaces that too."""

    def __init__(self, portfolio: PortfolioState, sequencer: EventSequencer, stored: Stored) -> None:
        self._portfolio, self._sequencer = portfolio, sequencer
        # The symbols and closes that an alert has named already.
        self._reported = json.decode(stored.get("market", {}).get("mismatches", b"[]"), type=set[tuple[str, int]])
        # By symbol: the last close that a history and the store both had, if they differed, and the ratio of the two.
        self.scales = json.decode(stored.get("market", {}).get("scales", b"{}"), type=dict[str, tuple[int, float]])

    def merge(self, history: History, cause: Cause, *, whole_bars: bool, restate: bool, archive: bool) -> str | None:
        """Returns a warning if the history disagrees with the store.

        With `whole_bars`, each row is a bar. Otherwise a new bar waits until it has a price for every held factor.
        With `archive`, the closes of a symbol that is not in the files are also kept beyond the window.
        """
        portfolio, prices = self._portfolio, self._portfolio.prices
        self._add_symbols(history, archive)
        columns = np.array([prices.columns[symbol] for symbol in history.symbols], np.int64)
        history = as_traded(history, prices.table, columns, self._actions)
        is_new = ~np.isin(history.closes, prices.table.closes)
        previous: dict[int, int] = {}
        if whole_bars:
            is_bar = self._has_needed_price(history)
            previous = dict(
                zip(history.closes[is_bar].tolist(), [MIN_TIME, *history.closes[is_bar].tolist()], strict=False)
            )
            is_new &= is_bar
        waits = is_new & self._is_worth_keeping(history.closes, is_new)
        prices.history_bars |= {close: previous[close] for close in history.closes[waits].tolist() if whole_bars}
        for place, symbol in enumerate(history.symbols) if waits.any() else ():
            prices.waiting.add(symbol, history.closes[waits], history.prices[waits, place])

        table, dirty = self._with_ready_bars(previous)
        _, here, there = np.intersect1d(table.closes, history.closes, return_indices=True)
        cells, given = np.ix_(here, columns), history.prices[there]
        is_own, stored = table.sources[cells] != CARRIED, table.prices[cells]
        mismatched = _mismatched(
            np.where(is_own, stored, np.nan), given, portfolio.context.settings.feed.close_tolerance
        )
        self._note_scales(history.symbols, table.closes[here], np.where(is_own & ~dirty[cells], stored, np.nan), given)
        filled = ~np.isnan(given) & ~is_own
        replaced = is_own & restate & (np.abs(given - stored) > 1e-9 * np.abs(stored))
        table.prices[cells] = np.where(filled | replaced, given, stored)
        table.sources[cells] = np.where(filled | replaced, OFFICIAL, table.sources[cells])
        dirty[cells] |= filled | replaced

        counts = {
            "filled": int(filled.sum()),
            "restated": int(replaced.sum()),
            "for new bars": int(np.isfinite(history.prices[waits]).sum()),
        }
        if any(counts.values()):
            detail = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
            subject = history.symbols[0] if len(history.symbols) == 1 else f"{len(history.symbols):,} symbols"
            portfolio.changes.audit(cause.at, "closes", f"Closes of {subject}: {detail}", cause=cause.id)
        if history.fixings is not None:
            # Sub-bars follow the stored close, and are left out where that is in dispute.
            scale = np.ones(history.prices.shape)
            with np.errstate(all="ignore"):
                scale[there] = np.where(
                    mismatched & ~replaced, np.nan, np.where(given == 0, 1, table.prices[cells] / given)
                )
            self._add_sub_bars(history, scale, columns, restate)
        mend(portfolio, table, dirty, self._sequencer.quality.symbols["last_time"], cause)
        found = [
            (history.symbols[at], int(table.closes[here[row]]), given[row, at], stored[row, at])
            for row, at in np.argwhere(mismatched & ~replaced)
        ]
        return self._report(found, cause)

    def _add_sub_bars(self, history: History, scale: FloatArray, columns: IntArray, restate: bool) -> None:
        portfolio, prices = self._portfolio, self._portfolio.prices
        limits = max_jumps(portfolio.context.settings, portfolio.context.reference, history)
        fixings, bars = checked_fixings(history, limits)[0], {}
        for row in np.flatnonzero(history.closes >= prices.oldest_with_sub_bars).tolist():
            own = bars[int(history.closes[row])] = np.full((fixings.shape[1], len(prices.columns)), np.nan)
            own[:, columns] = fixings[row] * scale[row]
        if prices.sub_bars.add(bars, replace=restate):
            prices.is_unsaved = True
            if "adaptive" in portfolio.context.risk.methods:
                portfolio.forecasts.mark_outdated()

    def _note_scales(self, symbols: Sequence[str], closes: IntArray, stored: FloatArray, given: FloatArray) -> None:
        with np.errstate(all="ignore"):
            ratios, before = np.where((stored > 0) & (given > 0), stored / given, np.nan), dict(self.scales)
        for place in np.flatnonzero(np.isfinite(ratios).any(axis=0)).tolist():
            row = np.flatnonzero(np.isfinite(ratios[:, place]))[-1]
            self.scales.pop(symbols[place], None)
            if abs(ratios[row, place] - 1) > 1e-4:
                self.scales[symbols[place]] = (int(closes[row]), float(ratios[row, place]))
        if self.scales != before:
            self._portfolio.changes.write("market", "scales", json.encode(self.scales, order="sorted"))

    def _add_symbols(self, history: History, archive: bool) -> None:
        portfolio = self._portfolio
        quoted, priced = portfolio.instruments.quoted, np.asarray(np.isfinite(history.prices).any(axis=0))
        archived = [
            s
            for s in compress(history.symbols, priced)
            if s not in quoted or (archive and s in portfolio.archive.series)
        ]
        for symbol in archived:
            portfolio.archive.add(symbol, history.closes, history.prices[:, history.symbols.index(symbol)])
        portfolio.prices.track(history.symbols)
        if archived:
            portfolio.instruments.set_quoted({*quoted, *archived})
            portfolio.update_reference()
        self._sequencer.follow_columns(portfolio.context)

    def _actions(self, symbol: str) -> list[ActionEntry]:
        """The symbol's splits and dividends, with those that still wait for their time."""
        found = self._portfolio.ledger.actions.on_prices(symbol)
        for action in self._sequencer.state.actions:
            if isinstance(action, Split | Dividend) and action.symbol == symbol:
                stamp = EntryStamp(action.time_or(NEVER), ACTION_RANK, action.time_or(NEVER), 0)
                found.append(ActionEntry(stamp, symbol, getattr(action, "ratio", 1.0), getattr(action, "amount", 0.0)))
        return found

    def _has_needed_price(self, history: History) -> BoolArray:
        """A row in which nothing that is held has a price is no bar, as in the one-shot commands."""
        portfolio = self._portfolio
        reference = portfolio.context.reference
        factors = reference.needs({*portfolio.files.symbols, *symbols_of(portfolio.positions.holdings())})
        wanted = np.isin(history.symbols, [*factors, *(reference[factor].proxy for factor in factors)])
        return np.asarray(np.isfinite(history.prices[:, wanted] if factors else history.prices).any(axis=1))

    def _is_worth_keeping(self, closes: IntArray, is_new: BoolArray) -> BoolArray:
        """Rows from before the table matter only to a short window, or to the forecasts of missed bars."""
        prices, size = self._portfolio.prices, self._portfolio.context.risk.window
        if not len(prices.table):
            return np.asarray(np.cumsum((closes < self._sequencer.open_close)[::-1])[::-1] <= size + 2)
        is_older = closes < prices.table.closes[0]
        was_missed = is_new & ~is_older & (closes < prices.close)
        wanted = size + 2 if was_missed.any() or len(prices.bars) <= size else 0
        return np.asarray(~is_older | (np.cumsum(is_older[::-1])[::-1] <= wanted))

    def _with_ready_bars(self, previous: Mapping[int, int]) -> tuple[CloseTable, BoolArray]:
        """A copy of the table, with each waiting bar that is before the open one. Also marks the cells of those bars.

        `previous` has the close before each of a history's bars. Two bars that follow each other there have no gap.
        """
        prices, quality = self._portfolio.prices, self._sequencer.quality
        ready = prices.ready_bars(quality.held_factors())
        closes = [close for close in ready if close < self._sequencer.open_close and close not in prices.table.closes]
        official, values = prices.waiting.at(closes), np.full((len(closes), len(prices.columns)), np.nan)
        values[:, [prices.columns[symbol] for symbol in official.symbols]] = official.prices
        blank = np.where(quality.symbols["makes_bar"], 0.0, np.nan) * np.ones((len(closes), 1))
        blank[:, np.isnan(prices.closes)] = np.nan
        blank[official.closes < prices.table.closes[:1].min(initial=NEVER)] = np.nan
        sources = np.where(np.isnan(values), CARRIED, OFFICIAL).astype(np.int8)
        table = prices.table + CloseTable(
            Window(official.closes, blank, blank), values, sources, np.zeros(len(closes), bool)
        )
        table = table[np.argsort(table.closes)]
        is_new, times = np.isin(table.closes, closes), table.closes.tolist()
        for row in (np.flatnonzero(is_new[1:] | is_new[:-1]) + 1).tolist():
            is_adjacent = times[row - 1] in (previous.get(times[row]), prices.history_bars.get(times[row]))
            table.counted[row] |= is_adjacent or not quality.is_gap(times[row - 1], times[row])
        prices.drop_waiting(closes)
        return table, is_new[:, None] & np.ones(len(prices.columns), bool)

    def _report(self, mismatches: list[tuple[str, int, float, float]], cause: Cause) -> str | None:
        portfolio, label = self._portfolio, self._portfolio.context.calendar.label

        def in_words(found: list[tuple[str, int, float, float]]) -> str:
            named = [
                f"{s} on {label(close)} is {given:.10g}, and {stored:.10g} in the store"
                for s, close, given, stored in found[::-1][:_MISMATCHES_NAMED]
            ]
            more = f"; and {len(found) - len(named):,} more" if len(found) > len(named) else ""
            return f"The history disagrees with the store: {'; '.join(named)}{more}. {_CURE}"

        if new := [each for each in mismatches if each[:2] not in self._reported]:
            symbols = {each[0] for each in new}
            symbol = symbols.pop() if len(symbols) == 1 else None
            portfolio.changes.data_alert("close-mismatch", "warning", symbol, cause.at, in_words(new), cause.id)
            oldest = portfolio.prices.table.closes[0]
            self._reported = {key for key in self._reported if key[1] >= oldest} | {each[:2] for each in new}
            portfolio.changes.write("market", "mismatches", json.encode(sorted(self._reported)))
        return in_words(mismatches) if mismatches else None


def _mismatched(stored: FloatArray, given: FloatArray, tolerance: float) -> BoolArray:
    """The closes that differ, except within a run that differs by one factor, whose returns agree."""
    with np.errstate(all="ignore"):
        ratios = given / stored
        agrees = np.abs(ratios[1:] / ratios[:-1] - 1) <= tolerance
    edge = np.ones((min(1, len(stored)), stored.shape[1]), bool)
    in_run = np.vstack([edge, agrees]) & np.vstack([agrees, ~edge])
    return np.asarray((np.abs(given - stored) > max(tolerance, 1e-9) * np.abs(stored)) & ~in_run)
