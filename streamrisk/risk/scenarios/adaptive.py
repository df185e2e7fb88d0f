"""The adaptive method's scenarios: the window's bars, and the last of them up to the end of each sub-bar."""

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS, sub_bar_grid
from streamrisk.risk.market.sub_bars import widened
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest, SubBarColumns, matrix_of

# How fast the share of a factor's bars that have sub-bars forgets the older bars.
_COVERAGE_DECAY = 0.8
_NIGHT_WEIGHT = 0.4
# A bar's squared shock over the sum of its sub-bars' has mean 1 and about this deviation, if prices are a random walk.
_RATIO_DEVIATION = 1.3
# Prices that are smoothed raise that mean, and noise lowers it. This is how far sub-bars are relied on when it is so
# many standard errors from 1. Smoothing would understate the risk, so it takes less evidence.
_ERRORS, _RELIANCES = (-5, -3, 2, 4), (0, 1, 1, 0)


def adaptive_scenarios(request: ScenarioRequest) -> ScenarioMatrix:
    """Sub-bars' shocks count from the bar's opening, so that an option's sub-bar P&L has the whole bar's convexity.

    A factor without a price at a fixing has not moved by then. So a bar without sub-bars is one move, at its close.
    """
    source, layout, grid = request.window_shocks, request.layout, sub_bar_grid(request.calendar)
    closes, known = source.closes[-BARS_WITH_SUB_BARS:].tolist(), request.market.sub_bars.prices
    has_fixings = np.array([len(known.get(close, ())) == grid.fixings > 0 for close in closes], bool)
    has_fixings = has_fixings[np.argmax(has_fixings) :] if has_fixings.any() else has_fixings[:0]
    at_fixings = _shocks_at_fixings(request, closes[len(closes) - len(has_fixings) :], grid.fixings)
    is_priced, whole = np.asarray(~np.isnan(at_fixings).all(axis=1)), source.shocks[:, len(source) - len(has_fixings) :]
    steps = np.diff(np.nan_to_num(at_fixings), axis=1, prepend=0, append=whole[:, None])
    coverage = _coverage(is_priced, whole) * _reliance(steps, is_priced)
    # A sub-bar in which a price stands still is taken to have had no tick. The floor is above rounding error.
    is_still = (np.abs(steps) <= 1e-12 * np.abs(steps).max(axis=1, keepdims=True)) & is_priced[:, None]
    activity = 1 - is_still.mean(axis=1).sum(axis=1) / np.maximum(is_priced.sum(axis=1), 1)
    if grid.has_night:
        _discount_nights(steps, is_priced)
    paths = np.maximum(steps.cumsum(axis=1), np.where(layout.absolute, -np.inf, -1 + 1e-16)[:, None, None])
    shares = np.arange(1, grid.fixings + 1) / (grid.fixings + 1)
    elapsed = np.append(np.outer(shares, has_fixings), np.ones(len(has_fixings)))
    matrix = matrix_of(layout, np.hstack([source.shocks, paths.reshape(len(paths), len(elapsed))]))
    columns = SubBarColumns(grid.fixings, coverage, activity, elapsed)
    return ScenarioMatrix(matrix, source, source.gaps, sub_bars=columns)


def _mean_share(squares: FloatArray, steps: FloatArray, is_priced: BoolArray) -> tuple[FloatArray, IntArray]:
    """By factor, the mean of `squares` over the bars' sums of squared steps, and how many bars that covers.

    `steps` is factors × sub-bars × bars. Bars without a fixing or without a move are left out.
    """
    realised = np.square(steps).sum(axis=1)
    is_counted = is_priced & (realised > 0)
    shares, counts = np.divide(squares, realised, out=np.zeros_like(realised), where=is_counted), is_counted.sum(axis=1)
    return shares.sum(axis=1) / np.maximum(counts, 1), counts


def _reliance(steps: FloatArray, is_priced: BoolArray) -> FloatArray:
    """By factor: 1 if its sub-bars measure its bars' variance, down to 0 if its prices are smoothed or are noise."""
    mean, counts = _mean_share(steps.sum(axis=1) ** 2, steps, is_priced)
    return np.asarray(np.interp((mean - 1) * np.sqrt(counts) / _RATIO_DEVIATION, _ERRORS, _RELIANCES))


def _discount_nights(steps: FloatArray, is_priced: BoolArray) -> None:
    """A gap at the open is often one piece of news, and says less about the days ahead than trading does.

    `steps` is scaled in place, so that each factor keeps its level of variance.
    """
    night_shares, _ = _mean_share(steps[:, 0] ** 2, steps, is_priced)
    steps *= np.where(is_priced, (1 - (1 - _NIGHT_WEIGHT) * night_shares[:, None]) ** -0.5, 1.0)[:, None]
    steps[:, 0] *= np.sqrt(_NIGHT_WEIGHT)


def _shocks_at_fixings(request: ScenarioRequest, closes: list[int], fixings: int) -> FloatArray:
    """Factors × fixings × bars, for the window's last bars. NaN where there is no price, or no return for the bar."""
    market, layout, sub_bars = request.market, request.layout, request.market.sub_bars
    prices = np.full((len(closes), fixings, len(layout.factors)), np.nan)
    if not closes:
        return prices.T
    for place, close in enumerate(closes):
        if len(own := sub_bars.prices.get(close, prices[:0, 0])) == fixings:
            prices[place] = widened(own, len(market.columns))[:, layout.sources]
    window = market.window[-len(closes) :]
    closing = sub_bars.closing[np.searchsorted(sub_bars.closes, closes)][:, None, layout.sources]
    returns, changes = window.returns[:, None, layout.sources], window.changes[:, None, layout.sources]
    with np.errstate(all="ignore"):
        relative = np.where(prices > 0, prices / closing * (1 + returns) - 1, np.nan)
    shocks: FloatArray = np.where(layout.absolute, prices - closing + changes, relative).T
    shocks[list(request.window_shocks.gaps)] = np.nan
    return shocks


def _coverage(is_priced: BoolArray, whole: FloatArray) -> FloatArray:
    """By factor, the share of its bars that have sub-bars, with most weight on the latest in which it traded."""
    is_counted = is_priced | (whole != 0)
    ages = np.cumsum(is_counted[:, ::-1], axis=1)[:, ::-1] - 1
    return np.asarray((1 - _COVERAGE_DECAY) * (is_priced * _COVERAGE_DECAY**ages).sum(axis=1))
