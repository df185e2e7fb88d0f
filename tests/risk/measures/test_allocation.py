import numpy as np
import pandas as pd
import pytest

import streamrisk
from tests.risk.markets import (
    PRICES,
    QUANTITIES,
    booked,
    exactly,
    exposures_of,
    ignoring_warnings,
    listed,
    returns_of,
    row_of,
    settings,
    tail_of,
)

pytestmark = ignoring_warnings

PUT = {"symbol": "PUT", "type": "option", "underlying": "AAA", "right": "put", "strike": 115, "volatility": 0.3}
PUT |= {"expiry": "2024-09-20", "multiplier": 100}
HELD = {**QUANTITIES, "PUT": 0.5}
FIRM = booked(("firm/a", "AAA", 100), ("firm/a/x", "BBB", -150), ("firm/b", "CCC", 300), ("firm", "CCC", 100))
PARTS = returns_of(PRICES) * exposures_of()
STEP = 1e-6

CASES = {
    "historical": {},
    "linear quantile": {"quantile": "linear", "horizon": 5},
    "from the expected outcome": {"reference": "expected", "quantile": "upper"},
    "parametric": {"method": "parametric", "mean": "sample", "covariance": "ewma", "shrinkage": 0.2},
    "student-t": {"method": "student-t"},
    "cornish-fisher": {"method": "cornish-fisher", "mean": "sample"},
    "age-weighted": {"method": "age-weighted"},
    "filtered": {"method": "filtered"},
    "overlapping": {"method": "overlapping", "horizon": 5},
    "monte-carlo": {"method": "monte-carlo", "simulations": 2000},
    "delta-gamma": {"method": "delta-gamma", "simulations": 2000},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_contributions_agree_with_finite_differences_and_add_up(case):
    given = settings(instruments=listed(PUT)) | case
    scalings = {"whole": {}} | {
        f"{name} {symbol}": {symbol: times}
        for symbol in HELD
        for name, times in (("up", 1 + STEP), ("down", 1 - STEP), ("without", 0))
    }
    rows = [(book, s, quantity * scale.get(s, 1)) for book, scale in scalings.items() for s, quantity in HELD.items()]
    risk = streamrisk.var(PRICES, booked(*rows), **given).set_index("book")[["var", "es"]]
    parts = streamrisk.allocate(PRICES, HELD, **given)
    for part in parts.itertuples():
        slope = (risk.loc[f"up {part.symbol}"] - risk.loc[f"down {part.symbol}"]) / (2 * STEP)
        assert (part.component_var, part.contribution) == pytest.approx(slope.tolist(), rel=1e-5)
        assert (part.marginal_var, part.per_unit) == pytest.approx((slope / HELD[part.symbol]).tolist(), rel=1e-5)
        assert part.incremental_var == exactly(risk["var"]["whole"] - risk["var"][f"without {part.symbol}"])
    assert parts[["component_var", "contribution"]].sum().tolist() == pytest.approx(risk.loc["whole"].tolist(), 1e-13)
    assert parts["rank"].tolist() == [1, 2, 3, 4]
    assert parts["contribution"].is_monotonic_decreasing


def test_a_contribution_is_the_positions_mean_loss_in_the_books_tail_and_a_hedges_is_negative():
    worst = PARTS.loc[PARTS.sum(axis=1).nsmallest(10).index]
    parts = streamrisk.allocate(PRICES, QUANTITIES, **settings(confidence=0.96)).set_index("symbol")
    assert parts["contribution"].to_dict() == exactly((-worst.mean()).to_dict())
    assert parts.loc["BBB", "contribution"] < 0
    assert parts["share"].sum() == exactly(1)


def test_sub_books_and_what_a_parent_holds_itself_add_up():
    worst = -PARTS.loc[PARTS.sum(axis=1).nsmallest(10).index].mean()
    parts = streamrisk.allocate(PRICES, FIRM, book="firm", by="book", **settings(confidence=0.96))
    expected = {"firm/a": worst["AAA"] + worst["BBB"], "firm/b": 0.75 * worst["CCC"], "firm": 0.25 * worst["CCC"]}
    assert dict(zip(parts["sub_book"], parts["contribution"], strict=True)) == exactly(expected)


def test_a_book_with_no_risk_has_contributions_of_zero():
    parts = streamrisk.allocate(PRICES.assign(FLAT=5.0), {"FLAT": 10}, **settings(["historical", "parametric"]))
    assert parts[["contribution", "per_unit", "component_var"]].to_numpy().tolist() == [[0, 0, 0]] * 2


def test_a_change_of_var_splits_into_the_roll_prices_and_trades():
    def var(returns, prices, quantities):
        return tail_of(returns @ (prices * pd.Series(quantities)))[0]

    # A crash enters the window at the last close, so that the roll shows.
    prices = PRICES.mul(np.where(PRICES.index == PRICES.index[-1], 0.9, 1), axis=0)
    monitor = streamrisk.Monitor(prices, QUANTITIES, **settings())
    monitor.ticks(pd.DataFrame({"timestamp": "2024-06-17T14:00:00Z", "symbol": ["AAA", "CCC"], "price": [115, 28.0]}))
    monitor.trade("BBB", 100)
    old, new, close = returns_of(prices.iloc[:-1]), returns_of(prices), prices.iloc[-1]
    now = pd.Series({"AAA": 115, "BBB": close["BBB"], "CCC": 28.0})
    stages = [var(old, close, QUANTITIES), var(new, close, QUANTITIES), var(new, now, QUANTITIES)]
    stages.append(var(new, now, QUANTITIES | {"BBB": -50}))
    (change,) = monitor.explain().itertuples()
    assert np.cumsum([change.previous, change.roll, change.prices, change.trades]) == exactly(stages)
    assert len(set(stages)) == 4
    assert change.var == exactly(stages[-1])


def limited(amount, measure="var", **more):
    return settings(limits=[{"book": "firm", "measure": measure, "amount": amount, **more}])


def test_whatif_gives_the_figures_of_the_traded_book_even_in_a_new_symbol():
    before = booked(("firm/a", "AAA", 100), ("firm/b", "BBB", -150))
    var = tail_of(PARTS.sum(axis=1))[0]
    found = streamrisk.whatif(PRICES, before, booked(("firm/a", "CCC", 400)), **limited(var * 1.05))
    assert found.risk["book"].tolist() == ["firm", "firm/a"]
    assert found.before["var"][0] == exactly(tail_of(PARTS["AAA"] + PARTS["BBB"])[0])
    assert found.risk["var"][0] == exactly(var)
    assert (found.limits["state"].item(), found.cuts.empty) == ("warning", True)


def figure_of(measure, exposures):
    var, es = tail_of(returns_of(PRICES).to_numpy() @ exposures)
    sizes = np.abs(exposures)
    return {"var": var, "es": es, "gross": sizes.sum(), "concentration": sizes.max()}[measure]


@pytest.mark.parametrize(("measure", "over"), [("var", 1.2), ("es", 1.3), ("gross", 1.1), ("concentration", 1.1)])
def test_the_smallest_cut_is_the_one_that_a_search_finds(measure, over):
    held = {"AAA": 150.0, "BBB": -150.0, "CCC": 400.0}
    exposures = exposures_of(quantities=held).to_numpy()
    amount = figure_of(measure, exposures) / over
    enough = [
        abs(cut)
        for place in range(3)
        for cut in np.linspace(0, exposures[place], 501)
        if figure_of(measure, exposures - cut * np.eye(3)[place]) <= amount
    ]
    positions = booked(*(("firm/a", *position) for position in held.items()))
    (cut,) = streamrisk.whatif(PRICES, positions, **limited(amount, measure)).cuts.itertuples()
    assert min(enough) - 40 < cut.exposure <= min(enough) + 1e-3
    after = streamrisk.whatif(PRICES, positions, {cut.symbol: cut.quantity}, **limited(amount, measure))
    assert (after.limits["state"].item(), after.limits["value"].item()) == ("warning", exactly(cut.value))


def test_no_cut_is_offered_where_one_position_is_not_enough():
    found = streamrisk.whatif(PRICES, FIRM, **limited(row_of().var / 10))
    assert (found.limits["state"].item(), found.cuts.empty) == ("breach", True)
