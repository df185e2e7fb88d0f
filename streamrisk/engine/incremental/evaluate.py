"""Compares a tracker's exact figures with its limits, and works out how far they can move before a state changes."""

import math

from streamrisk.engine.incremental.candidates import sorted_tail
from streamrisk.engine.incremental.estimate import estimated_headroom, threshold_distance, vector_of
from streamrisk.engine.incremental.tables import (
    DENOMINATOR,
    EXPOSURE_ONLY,
    SINGLE,
    TAIL_ONLY,
    WITH_OPEN_BAR,
    KernelTables,
)
from streamrisk.engine.incremental.update import apply_in_single_precision, catch_up, note_moves, recompute
from streamrisk.engine.limits.rules import judged_figure, next_state
from streamrisk.risk.instruments.tables import GAIN, WORTH, PricingTables
from streamrisk.risk.jit import Row, kernel, llvm_inline, numba_inline
from streamrisk.risk.measures.adaptive import AT_CLOSE, AT_PRESENT, LATEST, SMALLEST, reach_of
from streamrisk.risk.measures.estimators import figures
from streamrisk.risk.measures.moments import mean_of, sum_of_squares
from streamrisk.risk.measures.tail import ranked
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, ES, VAR, Totals, accumulate, aggregated

# Rounding error stays below this share of a tracker's `size` for this many updates. After that, the tracker is
# recomputed from scratch.
_ROUNDING = 1e-10
MAX_UPDATES = 200_000
# If the P&L is within this multiple of its rounding error, its skewness may be that of the error.
_NOISE = 1e4
# A ratio is evaluated again before it can have grown by this multiple of itself.
_MAX_GROWTH = 3.0

_UNCHANGED, _CHANGED, _TOO_CLOSE = range(3)


@kernel
def _totals(tables: KernelTables, tracker: Row, kind: int) -> tuple[Totals, float]:
    """The totals of one kind of component, and the weighted size of all aggregated entries, which bounds rounding."""
    totals, size = (0.0, 0.0, 0.0), 0.0
    for place in tables.entry_index[tracker.first_aggregated : tracker.end]:
        entry: Row = tables.entries[place]
        size += abs(entry.now) * entry.max_shock
        if entry.kind == kind:
            totals = accumulate(totals, entry.now)
    return totals, size


@kernel
def _set_latest_pnl(tables: KernelTables, tracker: Row) -> None:
    total = 0.0
    for place in tables.entry_index[tracker.first : tracker.end]:
        entry: Row = tables.entries[place]
        total += entry.now if entry.drifts else 0.0
    vector_of(tables, tracker)[LATEST], tracker.drift = total - tracker.unmoved, 0.0


@kernel
def _keep_for_estimates(tables: KernelTables, tracker: Row, limit: Row) -> None:
    """Reads what the adaptive estimator has just left in the scratch arrays."""
    estimator: Row = tables.estimators[limit.estimator]
    volatilities = tables.work[len(tables.work_index) + estimator.bars :]
    tracker.at_close, tracker.smallest = volatilities[AT_CLOSE], volatilities[SMALLEST]
    tracker.centre = mean_of(vector_of(tables, tracker)[: estimator.bars]) * estimator.scale if estimator.centred else 0
    figure = (limit.value - tracker.centre) / estimator.scale
    limit.deviations = figure / volatilities[AT_PRESENT]
    limit.reach = reach_of(figure, tables.work[estimator.need - 1], volatilities[AT_PRESENT])


@llvm_inline
def _call_for_state(counts: Row, limit: Row, compared: float, is_undefined: bool) -> None:
    limit.next_state = next_state(limit.state, compared, limit.amount, limit.warn, limit.clear)
    if limit.partial:
        limit.next_state = max(limit.next_state, limit.state)
    counts.changed += limit.undefined != is_undefined
    limit.undefined = is_undefined


@numba_inline
def _read_figures(tables: KernelTables, tracker: Row) -> int:
    """Sets each limit's `value` and `next_state`, and the tracker's `headroom`.

    Returns whether a state changes, or `_TOO_CLOSE` if rounding error could decide that. For a tracker of a pair,
    `_read_ratio` does the rest.
    """
    totals, size = (0.0, 0.0, 0.0), 0.0
    if tracker.mode == WITH_OPEN_BAR:
        _set_latest_pnl(tables, tracker)
    if tracker.first_aggregated < tracker.end:
        totals, size = _totals(tables, tracker, WORTH)
    worth, rounding = totals[0], _ROUNDING * (tracker.size + size)
    headroom, verdict, last_estimator, last_component = math.inf, _UNCHANGED, -1, WORTH
    var = es = 0.0
    lipschitz, valid_within = 1.0, math.inf
    for number in range(tracker.first_limit, tracker.end_limit):
        limit: Row = tables.limits[number]
        if limit.figure <= ES and limit.estimator != last_estimator:
            last_estimator = limit.estimator
            estimator: Row = tables.estimators[last_estimator]
            if tracker.mode == TAIL_ONLY:
                var, es = ranked(estimator, sorted_tail(tables, tracker))
                var, es, lipschitz = var * estimator.scale, es * estimator.scale, estimator.scale
            else:
                pnl, half = vector_of(tables, tracker), len(tables.work_index)
                worst, work = tables.work[:half], tables.work[half:]
                var, es, lipschitz, valid_within = figures(estimator, pnl, tables.work_index, worst, work)
                if math.isnan(var) and sum_of_squares(pnl) < (_NOISE * rounding) ** 2:
                    verdict = _TOO_CLOSE
        if limit.figure <= ES:
            limit.value = var if limit.figure == VAR else es
            if tracker.mode == WITH_OPEN_BAR:
                _keep_for_estimates(tables, tracker, limit)
        else:
            if limit.component != last_component:
                last_component = int(limit.component)
                totals = _totals(tables, tracker, last_component)[0]
            limit.value = aggregated(limit.figure, totals, tracker.trade_adjustment if last_component == GAIN else 0.0)
        figure, value = limit.value, worth
        if limit.figure == BELOW_PEAK:
            # The figure is also the least move that can set a new peak, so the tick that does is evaluated.
            limit.peak = -figure if -figure > limit.peak else limit.peak
            limit.value = figure = figure + limit.peak
            value, lipschitz, valid_within = worth + figure, tracker.max_share, figure - rounding
        compared, headroom = judged_figure(figure, value, limit.share != 0), min(headroom, valid_within)
        if tracker.role != SINGLE:
            limit.value = compared
            tracker.scale = min(
                abs(figure) / max(1.0, lipschitz), abs(value) * tracker.max_share if limit.share else math.inf
            )
            break
        _call_for_state(tables.counts[0], limit, compared, math.isnan(figure))
        if limit.share:
            limit.value = compared if value > 0 else math.nan
            headroom = min(headroom, abs(value) * min(1.0, tracker.max_share) - rounding)
        if not math.isnan(figure):
            # The thresholds of a share move with the book's value, whose change is part of `move_bound` too.
            distance = threshold_distance(limit, limit.value) * (value if limit.share else 1.0)
            distance = distance if value > 0 or not limit.share else abs(figure)
            spare = distance / max(1.0, lipschitz) - rounding
            headroom = min(headroom, spare)
            verdict = max(verdict, _TOO_CLOSE if spare <= 0 else int(limit.next_state != limit.called_for))
    tracker.rounding = rounding
    tracker.headroom = headroom if headroom > 0 and tables.counts[0]["use_bounds"] else -1.0
    return verdict


@llvm_inline
def _keep_within(tracker: Row, share: float) -> bool:
    """Narrows a paired tracker's headroom to this share of its figures. Returns whether rounding takes it all."""
    spare = share * tracker.scale - tracker.rounding
    tracker.headroom = min(tracker.headroom, spare) if spare > 0 else -1.0
    return bool(spare <= 0)


@llvm_inline
def _read_ratio(counts: Row, limit: Row, divisor: float, tracker: Row, reference: Row) -> int:
    """If each VaR moves by at most a share e of itself, their ratio grows by at most the factor (1 + e) / (1 − e).

    Between shares of value there are four terms, so the factor is the square of that.
    """
    ratio = limit.value / divisor if 0 < divisor < math.inf else math.nan
    _call_for_state(counts, limit, ratio, math.isnan(ratio))
    limit.value = ratio if abs(ratio) < math.inf else math.nan
    growth = threshold_distance(limit, ratio) / abs(ratio)
    factor = 1 + (growth if growth < _MAX_GROWTH else _MAX_GROWTH)
    factor = math.sqrt(factor) if limit.share else factor
    share = (factor - 1) / (factor + 1)
    is_too_close = _keep_within(tracker, share) | _keep_within(reference, share)
    return _TOO_CLOSE if is_too_close else int(limit.next_state != limit.called_for)


@kernel
def _estimate(tables: KernelTables, pricing: PricingTables, tracker: Row) -> float:
    """Sets and returns an adaptive tracker's headroom, without updating its scenarios."""
    note_moves(tables, pricing, tracker)
    worth = _totals(tables, tracker, WORTH)[0][0] if tracker.max_share else 0.0
    tracker.headroom = estimated_headroom(tables, tracker, worth)
    return float(tracker.headroom)


@kernel
def evaluate_limits(tables: KernelTables, pricing: PricingTables, number: int) -> None:
    """Evaluates the tracker with this index, together with its partner, and takes both off the queue."""
    tracker: Row = tables.trackers[number]
    if tracker.role == DENOMINATOR:
        number = tracker.partner
        tracker = tables.trackers[number]
    partner: Row = tables.trackers[tracker.partner]
    tracker.queued = partner.queued = 0
    if tracker.mode == WITH_OPEN_BAR and tracker.headroom >= 0 and not tracker.outdated and tracker.role == SINGLE:
        if _estimate(tables, pricing, tracker) > 0:
            return
        apply_in_single_precision(tables, tracker)
    counts: Row = tables.counts[0]
    counts.exact += 1
    members, verdict = 1 if tracker.role == SINGLE else 2, _UNCHANGED
    for recomputed in range(2):
        is_whole, verdict = verdict != _CHANGED, _UNCHANGED
        for member in range(members):
            each: Row = tables.trackers[tracker.partner if member else number]
            if recomputed:
                recompute(tables, pricing, each, is_whole)
            else:
                catch_up(tables, pricing, each)
            verdict = max(verdict, _read_figures(tables, each))
        if members == 2:
            divisor = tables.limits[partner.first_limit]["value"]
            verdict = max(verdict, _read_ratio(counts, tables.limits[tracker.first_limit], divisor, tracker, partner))
        is_worn = max(tracker.updates, partner.updates) > MAX_UPDATES
        if tracker.mode == EXPOSURE_ONLY or (verdict == _UNCHANGED and not is_worn):
            break
    for place in range(tracker.first_limit, tracker.end_limit):
        limit: Row = tables.limits[place]
        counts.changed += limit.next_state != limit.called_for
        limit.called_for = limit.next_state
        limit.state = min(limit.state, limit.next_state) if limit.persists else limit.next_state
