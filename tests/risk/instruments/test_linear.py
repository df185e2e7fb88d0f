import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamrisk
from tests.risk.markets import (
    PRICES,
    WINDOW,
    booked,
    exactly,
    figures_of,
    ignoring_warnings,
    listed,
    market,
    returns_of,
    row_of,
    settings,
    tail_of,
)

pytestmark = ignoring_warnings

WORLD = market({"SAP": 170.0, "VOD": 7000.0, "SONY": 13_000.0, "EURUSD": 1.07, "GBPUSD": 1.27, "USDJPY": 157.0})
NOW, MOVES = WORLD.iloc[-1], returns_of(WORLD)
Z = stats.norm.ppf(0.99)


def pnl_of(worth):
    """From a position's worth in the base currency, day by day."""
    return returns_of(worth) * worth.iloc[-1]


def test_a_future_has_exposure_by_its_multiplier_and_no_value():
    row = row_of(PRICES, {"AAA": -3}, instruments=listed({"symbol": "AAA", "type": "future", "multiplier": 50}))
    assert (row.var, row.es) == exactly(tail_of(pnl_of(-150 * PRICES["AAA"])))
    assert row.value == 0
    assert np.isnan(row.var_share)


def test_a_foreign_future_risks_the_currency_on_its_gain_alone():
    instruments = listed({"symbol": "SAP", "type": "future", "multiplier": 25, "currency": "EUR"})
    pnl = 25 * NOW["SAP"] * MOVES["SAP"] * NOW["EURUSD"] * (1 + MOVES["EURUSD"])
    assert figures_of(WORLD, {"SAP": 1}, instruments=instruments) == exactly(tail_of(pnl))


def test_cash_in_the_base_currency_adds_value_and_no_risk():
    row = row_of(PRICES, {"AAA": 10, "USD": 5000})
    assert (row.var, row.value) == exactly((tail_of(pnl_of(10 * PRICES["AAA"]))[0], 6200))


FOREIGN = {
    "direct": ("USD", {"symbol": "SAP", "currency": "EUR"}, WORLD["SAP"] * WORLD["EURUSD"]),
    "inverse": ("USD", {"symbol": "SONY", "currency": "JPY"}, WORLD["SONY"] / WORLD["USDJPY"]),
    "cross": ("GBP", {"symbol": "SAP", "currency": "EUR"}, WORLD["SAP"] * WORLD["EURUSD"] / WORLD["GBPUSD"]),
    "both inverse": ("EUR", {"symbol": "SONY", "currency": "JPY"}, WORLD["SONY"] / WORLD["USDJPY"] / WORLD["EURUSD"]),
    "pence": ("USD", {"symbol": "VOD", "currency": "GBp"}, WORLD["VOD"] / 100 * WORLD["GBPUSD"]),
    "pence at home": ("GBP", {"symbol": "VOD", "currency": "GBX"}, WORLD["VOD"] / 100),
    "cash": ("USD", {"symbol": "JPY", "type": "cash"}, 1 / WORLD["USDJPY"]),
}


@pytest.mark.parametrize(("base", "instrument", "price"), FOREIGN.values(), ids=FOREIGN)
def test_a_foreign_position_has_the_risk_of_its_price_in_the_base_currency(base, instrument, price):
    given = settings(["historical", "parametric", "monte-carlo"], currency=base, instruments=listed(instrument))
    historical, parametric, simulated = streamrisk.var(WORLD, {instrument["symbol"]: 40}, **given).itertuples()
    pnl, value = pnl_of(40 * price), 40 * price.iloc[-1]
    assert (historical.var, historical.es, historical.value) == exactly((*tail_of(pnl), value))
    assert parametric.var == exactly(Z * pnl.std())
    closed_form = -value * np.expm1(-Z * np.log1p(returns_of(price)).std())
    assert simulated.var == pytest.approx(closed_form, abs=4 * simulated.standard_error)


def test_shrinkage_of_a_foreign_share_parts_its_price_from_its_currency():
    row = row_of(WORLD, {"SONY": 40}, "parametric", shrinkage=1, instruments=listed(FOREIGN["inverse"][1]))
    assert row.var == exactly(Z * row.value * np.hypot(MOVES["SONY"].std(), MOVES["USDJPY"].std()))


@pytest.mark.parametrize(("pair", "cash"), [("EURUSD", {"EUR": 1e6}), ("USDJPY", {"JPY": -157e6})])
def test_a_currency_pair_has_the_risk_of_its_foreign_leg(pair, cash):
    instruments = listed({"symbol": pair, "type": "fx"}, {"symbol": next(iter(cash)), "type": "cash"})
    as_pair, as_cash = (figures_of(WORLD, held, instruments=instruments) for held in ({pair: 1e6}, cash))
    assert as_pair == exactly(as_cash)


def test_a_currency_without_a_rate_is_refused():
    with pytest.raises(streamrisk.InputError, match="CHF, which has no exchange rate"):
        row_of(WORLD, {"SAP": 1}, instruments=listed({"symbol": "SAP", "currency": "CHF"}))


@pytest.mark.parametrize(("size", "given"), [({"value": [6e4, -2e4]}, {}), ({"weight": [0.6, -0.2]}, {"capital": 1e5})])
def test_a_value_or_weight_is_in_the_base_currency(size, given):
    positions = pd.DataFrame({"symbol": ["VOD", "SAP"], **size})
    row = row_of(WORLD, positions, instruments=listed(FOREIGN["pence"][1]), **given)
    pnl = 6e4 * returns_of(FOREIGN["pence"][2]) - 2e4 * MOVES["SAP"]
    assert (row.var, row.value) == exactly((tail_of(pnl)[0], 4e4))


def oil(negative_at):
    prices = market({"WTI": 20.0})
    prices.iloc[negative_at] = -37.63
    return prices


@pytest.mark.parametrize("negative_at", [-40, -1])
def test_a_price_that_goes_below_zero_takes_absolute_shocks(negative_at):
    prices, instruments = oil(negative_at), listed({"symbol": "WTI", "type": "future", "multiplier": 1000})
    given = settings(["historical", "parametric", "monte-carlo"], instruments=instruments)
    with pytest.warns(UserWarning, match="shocks are absolute"):
        historical, parametric, simulated = streamrisk.var(prices, {"WTI": 2}, **given).itertuples()
    pnl = 2000 * prices["WTI"].diff().tail(WINDOW)
    assert (historical.var, historical.es, parametric.var) == exactly((*tail_of(pnl), Z * pnl.std()))
    assert simulated.var == pytest.approx(parametric.var, abs=4 * simulated.standard_error)


def test_a_stress_window_with_a_negative_price_says_what_to_set():
    prices = oil(30)
    given = {"method": "stressed", "stress_window": prices.index[[5, 120]].date.tolist(), "window": 100}
    with pytest.raises(streamrisk.InputError, match=r'zero or below.*"absolute"'):
        row_of(prices, {"WTI": 1}, **given)
    found = figures_of(prices, {"WTI": 1}, instruments=listed({"symbol": "WTI", "shock": "absolute"}), **given)
    assert found == exactly(tail_of(prices["WTI"].diff().iloc[5:121]))


@pytest.mark.parametrize("kind", ["spread", "rate"])
def test_spreads_and_rates_move_by_their_changes(kind):
    prices, instruments = market({"X": 4.0}), listed({"symbol": "X", "type": kind, "multiplier": 100})
    pnl = 1000 * prices["X"].diff().tail(WINDOW)
    assert figures_of(prices, {"X": 10}, instruments=instruments) == exactly(tail_of(pnl))


YOUNG = PRICES.assign(BBB=PRICES["BBB"].tail(60))


def test_a_short_history_is_filled_from_its_proxy():
    instruments = listed({"symbol": "BBB", "proxy": "CCC", "beta": 1.5})
    row, returns = row_of(YOUNG, {"AAA": 10, "BBB": 80}, instruments=instruments), returns_of(YOUNG)
    pnl = 1200 * returns["AAA"] + 3600 * returns["BBB"].fillna(1.5 * returns["CCC"])
    assert (row.var, row.es, row.coverage, row.proxied) == exactly((*tail_of(pnl), 1, 0.75))


def test_a_short_history_takes_down_only_the_books_that_hold_it():
    positions = booked(("firm/old", "AAA", 10), ("firm/young", "BBB", 80))
    with pytest.warns(UserWarning, match='"BBB" has returns for 59 of the 250'):
        found = streamrisk.var(YOUNG, positions, **settings())
    assert found["var"].notna().tolist() == [False, True, False]
    assert found["coverage"].tolist() == exactly([0.25, 1, 0])


def test_what_lacks_history_can_be_left_out_and_the_coverage_says_so():
    row = row_of(YOUNG, {"AAA": 10, "BBB": -80}, uncovered="exclude")
    assert (row.var, row.coverage) == exactly((tail_of(pnl_of(10 * PRICES["AAA"]))[0], 0.25))


def test_exposures_and_beta():
    (book,) = streamrisk.sensitivities(PRICES, {"AAA": 100, "BBB": -80}, benchmark="CCC", window=WINDOW).itertuples()
    returns = returns_of(PRICES)
    slope = stats.linregress(returns["CCC"], 12_000 * returns["AAA"] - 3600 * returns["BBB"]).slope
    assert (book.value, book.gross, book.net, book.concentration) == exactly((8400, 15_600, 8400, 12_000))
    assert (book.delta, book.beta_exposure, book.beta) == exactly((84, slope, slope / 8400))
