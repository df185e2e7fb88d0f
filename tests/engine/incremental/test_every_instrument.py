"""The guard and the exact update, held to a view's calculation from scratch for every instrument, method and limit."""

import numpy as np
import pytest

from streamrisk.engine.incremental.tables import EXPOSURE_ONLY
from streamrisk.model.records import LimitAlert
from streamrisk.model.times import MINUTE
from tests.engine.desks import desk
from tests.engine.oracle import state_after
from tests.engine.worlds import Run

SETTINGS = [
    {},
    {"horizon": 3, "mean": "sample", "quantile": "linear", "shocks": "student-t"},
    {"reference": "expected", "quantile": "upper", "covariance": "ewma", "variance_reduction": "antithetic"},
    {"shrinkage": 0.3, "returns": "log", "variance_reduction": "stratified"},
]


def share_of_nothing(view, limit):
    """Any risk is too large a share of a book's value that is not above zero."""
    (book,) = [row for row in view.books() if row.book == limit.book]
    if limit.unit != "share" or book.value > 1e-300:
        return None
    if limit.measure == "stress":
        figure = next(row.loss for row in view.stress() if row.book == limit.book)
    elif limit.is_modelled:
        row = next(r for r in view.risk(limit.book) if (r.method, r.confidence) == (limit.method, limit.confidence))
        figure = getattr(row, limit.measure)
    else:
        figure = abs(book.net) if limit.measure == "net" else getattr(book, limit.measure)
    return None if figure is None else np.inf if figure > 0 else 0.0


@pytest.mark.parametrize("seed", range(len(SETTINGS)))
def test_limit_states_and_figures_equal_a_fresh_calculation_after_every_event(seed):
    setup, events = desk(seed, **SETTINGS[seed])
    bounded, exact, states = Run(setup), Run(setup, use_bounds=False), {}
    rules = {limit.rule: limit for limit in setup.settings.limits}
    for event in [(), *([event] for event in events)]:
        before = bounded.monitor.state.portfolio.prices.now
        view = bounded.apply(*event).monitor.view()
        if bounded.monitor.state.portfolio.prices.now > before + MINUTE:  # the steps between have their own figures
            states = {status.rule: status.state for status in view.limits()}
        fresh = {status.rule: status for status in view.limits()}
        for rule, status in fresh.items():
            value = share_of_nothing(view, rules[rule]) if status.value is None else status.value
            states[rule] = state_after(states.get(rule, "ok"), value, rules[rule])
            assert status.state == states[rule], (rule, event)
        checker = exact.apply(*event).monitor.state.checker
        expected = np.array([fresh[limit.id].value for limit in checker.limits], float)
        # A share of an all but worthless option can overflow, and is then reported as no figure.
        found = np.where(np.isinf(checker.tables.limits["value"]), np.nan, checker.tables.limits["value"])
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
    assert len(bounded.of(LimitAlert, cause="tick")) > 50
    assert bounded.of(LimitAlert) == exact.of(LimitAlert)


@pytest.mark.parametrize("seed", range(2))
def test_move_bound_covers_the_move_of_every_scenario(seed):
    setup, events = desk(seed)
    run, checked = Run(setup), 0
    anchors = {}
    for event in events:
        core = run.apply(event).monitor.state
        checker, valuation = core.checker, core.portfolio.valuation()
        for number, tracker in enumerate(checker.tables.trackers):
            limit = checker.limits[tracker["first_limit"]]
            if tracker["mode"] == EXPOSURE_ONLY:
                continue
            pnl = valuation.pnl(limit.scenario_set)[limit.node]
            if not tracker["dirty"]:
                anchors[number] = pnl
            elif number in anchors:
                assert np.abs(pnl - anchors[number]).max() <= tracker["move_bound"] + 1e-8, (
                    limit.scenario_set,
                    limit.book,
                    event,
                )
                checked += 1
    assert checked > 1000
