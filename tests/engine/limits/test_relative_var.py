"""VaR over a horizon of the limit's own, as a multiple of a reference book's."""

import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.errors import InputError
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataAlert, LimitAlert, Outcome
from streamrisk.model.times import SECOND
from tests.engine.oracle import sorted_figures, state_after
from tests.engine.worlds import Run, at, day, ticks, two_shares

REFERENCE = "fund/@reference"
HELD = [("fund/x", "A", 150), ("fund/x", "B", -40), (REFERENCE, "B", 30), (REFERENCE, "C", 50)]


def relative(**fields):
    usual = {"book": "fund", "measure": "relative-var", "reference": REFERENCE, "confidence": 0.95, "amount": 2}
    return Limit(**usual | fields)


def unjudged(run):
    return [(alert.state, alert.message) for alert in run.of(DataAlert, problem="limit-unjudged")]


@pytest.mark.parametrize("unit", ["money", "share"])
def test_the_alert_names_the_tick_in_either_book_that_takes_the_ratio_over(unit):
    random, prices, history = np.random.default_rng(0), np.full(3, 100.0), two_shares().history.prices
    returns = (history[3:] / history[:-3] - 1)[-38:]

    def ratio():
        books = prices * [150, -40, 0], prices * [0, 30, 50]
        own, other = (
            sorted_figures(returns @ each, 0.95)[0] / (each.sum() if unit == "share" else 1) for each in books
        )
        return own / other

    limit = relative(amount=float(ratio()) * 1.02, unit=unit, warn=0.97, clear=0.995, method="overlapping", horizon=3)
    rows, expected, state = [], [("warning", None, pytest.approx(ratio()))], "warning"
    for number, place in enumerate(random.integers(3, size=1500).tolist()):
        prices[place] = 100 + 0.95 * (prices[place] - 100) + random.normal(0, 2)
        rows.append((at("4 10:00") + number * SECOND, "ABC"[place], prices[place]))
        if state != (state := state_after(state, ratio(), limit)):
            expected.append((state.replace("ok", "resolved"), prices[place], pytest.approx(ratio(), rel=1e-9)))
    run = Run(two_shares(HELD, limits=(limit,))).apply(e.Ticks.of(rows))
    assert {alert.symbol for alert in run.of(LimitAlert)} >= {"B", "C"}
    assert [(alert.state, alert.price, alert.value) for alert in run.of(LimitAlert)] == expected
    assert run.monitor.view().limits()[0].value == pytest.approx(ratio(), rel=1e-9)


def test_ticks_far_from_a_threshold_need_no_evaluation():
    run = Run(two_shares(HELD, limits=(relative(amount=20),)))
    run.apply(e.Ticks.of((at("4 10:00") + n * SECOND, "ABC"[n % 3], 100 + n % 7 / 10) for n in range(500)))
    assert run.monitor.state.checker.tables.counts["exact"][0] == 1


def test_the_reference_counts_in_no_parent_and_no_glob():
    run = Run(two_shares(HELD, limits=(Limit(book="*", measure="gross", amount=1e9),)))
    run.apply(
        e.Trade(id="1", book=REFERENCE, symbol="B", quantity=10), e.Trade(id="2", book="fund/x", symbol="B", quantity=5)
    )
    assert [(row.book, row.value) for row in run.monitor.view().limits()] == [("fund", 18_500), ("fund/x", 18_500)]
    assert run.book(REFERENCE).gross == 9000


def test_a_limit_has_its_own_horizon_while_the_backtest_stays_daily():
    limit = Limit(book="fund", confidence=0.95, horizon=20, unit="share", amount=0.2)
    run = Run(two_shares(HELD)).apply(e.SetLimit(id="1", limit=limit), day(4, A=99), day(5, A=98)).restart()
    assert run.monitor.view().limits()[0].value == pytest.approx(run.row("fund").var_share * 20**0.5, rel=1e-9)
    assert {(outcome.date, outcome.horizon) for outcome in run.of(Outcome)} == {("2024-03-04", 1)}


def test_a_horizon_that_the_window_is_too_short_for_is_refused():
    limit = Limit(book="fund", confidence=0.95, method="overlapping", horizon=30, amount=1)
    with pytest.raises(InputError, match="Raise window to 49"):
        Run(two_shares(HELD, limits=(limit,)))
    assert "Raise window to 49" in str(Run(two_shares(HELD)).monitor.refusal(e.SetLimit(id="1", limit=limit)))


def test_a_reference_on_another_shard_is_unjudged():
    setup = two_shares([*HELD[:2], ("index", "C", 50)], limits=(relative(reference="index"),))
    ((state, message),) = unjudged(Run(setup, owns=lambda book: book == "fund"))
    assert (state, 'name it "fund/@reference"' in message) == ("warning", True)
    assert unjudged(Run(setup)) == []


@pytest.mark.parametrize(
    ("positions", "why"), [({}, "has no VaR above zero"), ({"B": 1e6, "TYPO": 1}, '"TYPO" has no price')]
)
def test_a_reference_that_is_emptied_or_unpriced_never_clears_a_breach(positions, why):
    run = Run(two_shares(HELD, limits=(relative(amount=0.5),)))
    run.apply(e.PositionSnapshot(id="1", book=REFERENCE, positions=positions), ticks(("4 10:00", "A", 95)))
    (status,) = run.monitor.view().limits()
    assert (status.state, status.value, status.partial_value, status.unjudged) == ("breach", None, None, True)
    run.apply(e.PositionSnapshot(id="2", book=REFERENCE, positions={"B": 1e6}))
    assert [(state, why in message) for state, message in unjudged(run)] == [("warning", True), ("resolved", False)]
    assert [alert.state for alert in run.of(LimitAlert)] == ["breach", "resolved"]
