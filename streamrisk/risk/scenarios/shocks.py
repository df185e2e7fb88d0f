"""The factors' shocks over a run of bars, with short histories filled from their proxies."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.market.window import Window

# Capping log shocks keeps one factor's overflow from turning other books' figures into NaN.
_MAX_LOG_SHOCK = 50.0
# The share of the window's bars that a symbol may lack because the feed did not carry it. They count as zero returns.
_TOLERATED_GAPS = 0.05


@dataclass(frozen=True)
class FactorShocks:
    closes: IntArray
    shocks: FloatArray  # factors × bars; zero for a factor in `gaps`
    absolute: BoolArray
    gaps: Mapping[int, Unavailable]
    proxied: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.closes)

    def logs(self) -> FloatArray:
        """Shocks that add up over time: log returns, and the changes of absolute factors."""
        return np.log1p(self.shocks, out=self.shocks.copy(), where=~self.absolute[:, None])


def from_logs(logs: FloatArray, absolute: BoolArray) -> FloatArray:
    """Undoes `FactorShocks.logs`, in place."""
    kept = logs[absolute]
    with np.errstate(over="ignore"):
        np.expm1(logs, out=logs)
    if logs.max(initial=0) > np.exp(_MAX_LOG_SHOCK):
        np.minimum(logs, np.exp(_MAX_LOG_SHOCK), out=logs)
    logs[absolute] = kept
    return logs


def factor_shocks(
    window: Window, columns: Mapping[str, int], layout: InstrumentLayout, span: str = "the window"
) -> FactorShocks:
    """`columns` are those of `window`, which may lack a factor. `span` names the bars in messages."""
    absolute = layout.absolute

    def shocks_of(symbols: list[str], kinds: BoolArray) -> FloatArray:
        places = np.array([columns.get(symbol, -1) for symbol in symbols], np.int64)
        if (places >= 0).all():
            return window.shocks(places, kinds)
        return window.widened(len(columns) + 1).shocks(places, kinds)

    shocks = shocks_of(layout.factors, absolute)
    gaps, proxied = {}, []
    for row in np.flatnonzero(np.isnan(shocks.sum(axis=1))).tolist():
        instrument, missing = layout.reference[layout.factors[row]], np.isnan(shocks[row])
        if instrument.symbol in columns and window.reached_zero[columns[instrument.symbol]] and not absolute[row]:
            cure = 'Correct that price, or set its shock to "absolute" in the instruments file.'
            gaps[row] = Unavailable("out-of-domain", f'"{instrument.symbol}" is zero or below in {span}. {cure}')
            shocks[row] = 0
            continue
        if instrument.proxy:
            filled = instrument.beta * shocks_of([instrument.proxy], absolute[row : row + 1])[0]
            shocks[row, missing] = (filled if absolute[row] else np.maximum(filled, -0.9999))[missing]
            proxied.append(row)
        known = int(np.isfinite(shocks[row]).sum())
        if np.isfinite(shocks[row, 0]) and known >= (1 - _TOLERATED_GAPS) * len(window):
            shocks[row] = np.nan_to_num(shocks[row])
        elif known < len(window):
            detail = f'"{instrument.symbol}" has returns for {known} of the {len(window)} bars of {span}.'
            cure = "Add history, name a proxy in the instruments file, or use fewer bars."
            gaps[row] = Unavailable("short-history" if known else "no-history", f"{detail} {cure}")
            shocks[row] = 0
    return FactorShocks(window.closes, shocks, absolute, gaps, tuple(proxied))
