"""Compares a tracker's exact figures with its limits, and works out how far they can move before a state changes."""

import math

from streamrisk.engine.incremental.candidates import sorted_tail
from streamrisk.engine.incremental.estimate import estimated_headroom, threshold_distance, vector_of
from streamrisk.engine.incremental.tables import EXPOSURE_ONLY, TAIL_ONLY, WITH_OPEN_BAR, KernelTables
from streamrisk.engine.incremental.update import apply_in_single_precision, catch_up, note_moves, recompute
from streamrisk.engine.limits.rules import judged_figure, next_state
from streamrisk.risk.instruments.tables import GAIN, WORTH, PricingTables
from streamrisk.risk.jit import Row, kernel, numba_inline
from streamrisk.risk.measures.adaptive import AT_CLOSE, AT_PRESENT, LATEST, SMALLEST, reach_of
from streamrisk.risk.measures.estimators import figures
from streamrisk.risk.measures.moments import mean_of, sum_of_squares
from streamrisk.risk.measures.tail import ranked
from streamrisk.risk.portfolio.limit_measures import ES, VAR, Totals, accumulate, aggregated

# Rounding error stays below this share of a tracker's `size` for this many updates. After that, the tracker is
# recomputed from scratch.
_ROUNDING = 1e-10
_MAX_UPDATES = 200_000
# If the P&L is within this multiple of its rounding error, its skewness may be that of the error.
_NOISE = 1e4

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


@numba_inline
def _read_figures(tables: KernelTables, tracker: Row) -> int:
    """Sets each limit's `value` and `next_state`, and the tracker's `headroom`.

    Returns whether a state changes, or `_TOO_CLOSE` if rounding error could decide that.
    """
    totals, size = (0.0, 0.0, 0.0), 0.0
    if tracker.mode == WITH_OPEN_BAR:
        _set_latest_pnl(tables, tracker)
    if tracker.first_aggregated < tracker.end:
        totals, size = _totals(tables, tracker, WORTH)
    value, rounding = totals[0], _ROUNDING * (tracker.size + size)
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
        figure, compared = limit.value, judged_figure(limit.value, value, limit.share != 0)
        limit.next_state = next_state(limit.state, compared, limit.amount, limit.warn, limit.clear)
        if limit.partial:
            limit.next_state = max(limit.next_state, limit.state)
        if limit.undefined != math.isnan(figure):
            limit.undefined = math.isnan(figure)
            tables.counts[0]["changed"] += 1
        headroom = min(headroom, valid_within)
        if limit.share:
            limit.value = compared if value > 0 else math.nan
            headroom = min(headroom, abs(value) * tracker.max_share - rounding)
        if not math.isnan(figure):
            # The thresholds of a share move with the book's value, whose change is part of `move_bound` too.
            distance = threshold_distance(limit, limit.value) * (value if limit.share else 1.0)
            distance = distance if value > 0 or not limit.share else abs(figure)
            spare = distance / max(1.0, lipschitz) - rounding
            headroom = min(headroom, spare)
            verdict = max(verdict, _TOO_CLOSE if spare <= 0 else int(limit.next_state != limit.state))
    tracker.rounding = rounding
    tracker.headroom = headroom if headroom > 0 and tables.counts[0]["use_bounds"] else -1.0
    return verdict


@kernel
def evaluate_limits(tables: KernelTables, pricing: PricingTables, tracker: Row) -> None:
    if tracker.mode == WITH_OPEN_BAR and tracker.headroom >= 0 and not tracker.outdated:
        note_moves(tables, pricing, tracker)
        worth = _totals(tables, tracker, WORTH)[0][0] if tracker.max_share else 0.0
        tracker.headroom = estimated_headroom(tables, tracker, worth)
        if tracker.headroom > 0:
            return
        apply_in_single_precision(tables, tracker)
    catch_up(tables, pricing, tracker)
    counts: Row = tables.counts[0]
    counts.exact += 1
    for recomputed in range(2):
        verdict = _read_figures(tables, tracker)
        if recomputed or tracker.mode == EXPOSURE_ONLY or (verdict == _UNCHANGED and tracker.updates <= _MAX_UPDATES):
            break
        recompute(tables, pricing, tracker, verdict != _CHANGED)
    for number in range(tracker.first_limit, tracker.end_limit):
        limit: Row = tables.limits[number]
        counts.changed += limit.next_state != limit.state
        limit.state = limit.next_state
