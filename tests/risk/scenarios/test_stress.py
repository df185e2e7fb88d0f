import numpy as np
import pytest

import streamrisk
from tests.risk.markets import (
    PRICES,
    QUANTITIES,
    WINDOW,
    exactly,
    exposures_of,
    ignoring_warnings,
    listed,
    market,
    returns_of,
    settings,
)

pytestmark = ignoring_warnings

EXPOSURES, RETURNS = exposures_of(), returns_of(PRICES)


def loss(scenario, prices=PRICES, positions=QUANTITIES, **given):
    found = streamrisk.stress(prices, positions, {"name": "test", **scenario}, worst=0, window=WINDOW, **given)
    return found["loss"].item()


@pytest.mark.parametrize(
    ("scenario", "moves"),
    [
        ({"prices": -0.2}, [-0.2, -0.2, -0.2]),
        ({"shocks": {"BBB": 0.1}}, [0, 0.1, 0]),
        ({"prices": -0.2, "shocks": {"[AB]*": -0.5, "BBB": 0.1}}, [-0.5, 0.1, -0.2]),
        ({"shocks": {"CCC": -1}, "shifts": {"AAA": -30}}, [-0.25, 0, -1]),
        ({"shifts": {"AAA": -500}}, [-1, 0, 0]),
    ],
)
def test_the_more_particular_shock_stands(scenario, moves):
    assert loss(scenario) == exactly(-EXPOSURES @ moves)


def test_a_shock_needs_next_to_no_history():
    assert loss({"prices": -0.2}, PRICES.tail(1)) == exactly(0.2 * EXPOSURES.sum())


@pytest.mark.parametrize(("base", "value"), [("USD", 100 * 100 / 157), ("EUR", 100 * 100 / 157 / 1.07)])
def test_foreign_currencies_fall_against_the_base_however_they_are_quoted(base, value):
    prices, instruments = (
        market({"S": 100.0, "USDJPY": 157.0, "EURUSD": 1.07}),
        listed({"symbol": "S", "currency": "JPY"}),
    )
    found = loss({"fx": -0.1, "prices": -0.2}, prices, {"S": 100}, instruments=instruments, currency=base)
    assert found == exactly(value * (1 - 0.9 * 0.8))


def test_a_shift_can_take_an_absolute_factor_below_zero():
    instruments = listed({"symbol": "CCC", "type": "future", "shock": "absolute"})
    assert loss({"shifts": {"CCC": -55}}, positions={"CCC": 10}, instruments=instruments) == exactly(550)


@pytest.mark.parametrize(("start", "end"), [("2023-04-03", "2023-06-30"), ("2024-03-02", "2024-03-10")])
def test_a_replay_takes_the_move_from_one_close_to_another(start, end):
    moves = PRICES.loc[:end].iloc[-1] / PRICES.loc[:start].iloc[-1] - 1
    assert loss({"start": start, "end": end}) == exactly(-moves @ EXPOSURES)


@pytest.mark.parametrize(("start", "end"), [("2020-01-02", "2024-01-02"), ("2024-06-03", "2024-06-20")])
def test_a_replay_that_the_history_covers_only_in_part_has_no_figure(start, end):
    with pytest.raises(streamrisk.InputError, match="does not cover"):
        loss({"start": start, "end": end})


@pytest.mark.parametrize("shocks", [{"AAA": -0.1}, {"AAA": -0.1, "BBB": 0.05}])
def test_shocks_are_carried_by_the_conditional_mean_even_from_what_is_not_held(shocks):
    covariance, named = RETURNS.cov(), list(shocks)
    moves = covariance[named] @ np.linalg.solve(covariance.loc[named, named], list(shocks.values()))
    held = {"BBB": -150, "CCC": 400}
    assert loss({"shocks": shocks, "propagate": True}, positions=held) == exactly(-moves @ exposures_of(PRICES, held))


def test_the_worst_bars_are_named_by_date():
    worst = (RETURNS @ EXPOSURES).nsmallest(3)
    found = streamrisk.stress(PRICES, QUANTITIES, worst=3, window=WINDOW)
    assert found["scenario"].tolist() == worst.index.strftime("%Y-%m-%d").tolist()
    assert found["loss"].tolist() == exactly((-worst).tolist())


def test_a_misspelt_symbol_is_no_silent_zero():
    with pytest.raises(streamrisk.InputError, match='Did you mean "AAA"'):
        loss({"shocks": {"AAAA": -0.1}})


def test_a_stress_loss_can_carry_a_limit():
    limit = {"book": "portfolio", "measure": "stress", "scenario": "crash", "amount": 3000}
    given = settings(stress=[{"name": "crash", "prices": -0.2}], limits=[limit])
    found = streamrisk.whatif(PRICES, QUANTITIES, **given)
    assert (found.limits["state"].item(), found.limits["value"].item()) == ("breach", exactly(3450))
    assert found.cuts["exposure"].item() == pytest.approx(450 / 0.2)
