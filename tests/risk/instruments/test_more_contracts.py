"""American options, inverse futures, FX forwards, bond futures and par curves."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import streamrisk
from tests.risk.instruments.test_repriced import ACTUAL_365, OPTION, TODAY, evaluation_date  # noqa: F401
from tests.risk.markets import WINDOW, exactly, ignoring_warnings, listed, market, returns_of, row_of, tail_of

pytestmark = ignoring_warnings

PRICES = market({"SPOT": 100.0, "PERP": 6e4, "BTCUSDT": 6.01e4, "USDTUSD": 1.0, "EURUSD": 1.07, "ZN": 110.0})
PRICES = PRICES.join(market({"U1": 5.0, "U5": 4.2, "E1": 3.5}, seed=2))
MOVES, CHANGES = returns_of(PRICES), PRICES.diff().tail(WINDOW)


def book(terms, quantity=1, prices=PRICES):
    return {"prices": prices, "positions": {terms["symbol"]: quantity}, "instruments": listed(terms)}


def row(frame):
    return next(frame.itertuples())


def test_an_american_put_is_worth_what_finite_differences_give():
    rate, carry = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, ACTUAL_365)) for each in (0.05, 0.02))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.24, ACTUAL_365))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 115), ql.AmericanExercise(TODAY, TODAY + 189))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), carry, rate, surface)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 800, 800))
    found = row(streamrisk.sensitivities(**book(OPTION | {"right": "put", "strike": 115, "exercise": "american"})))
    assert (found.value, found.delta) == pytest.approx((100 * option.NPV(), 100 * option.delta()), rel=0.003)


@pytest.mark.parametrize("columns", [["PERP", "BTCUSDT", "USDTUSD"], ["PERP"]], ids=["through a stablecoin", "alone"])
def test_an_inverse_future_pays_the_change_of_the_inverse_price_in_coins(columns):
    prices = PRICES[columns]
    shocked = prices.iloc[-1] * (1 + MOVES[columns])
    rates = shocked["BTCUSDT"] * shocked["USDTUSD"] if len(columns) > 1 else shocked["PERP"]
    terms = {"symbol": "PERP", "type": "inverse-future", "currency": "BTC", "multiplier": 100}
    found = row_of(**book(terms, -50, prices))
    assert (found.var, found.es) == exactly(tail_of(-5000 * (1 / 6e4 - 1 / shocked["PERP"]) * rates))


@pytest.mark.parametrize("on_curves", [False, True])
def test_an_fx_forward_is_two_discounted_amounts(on_curves):
    def value(levels, years):
        usd = np.interp(years, [1, 5], levels[["U1", "U5"]]) / 100 if on_curves else 0.05
        eur = levels["E1"] / 100 if on_curves else 0.035
        return 1e6 * (levels["EURUSD"] * np.exp(-eur * years) - 1.1 * np.exp(-usd * years))

    terms = {"symbol": "FWD", "type": "fx-forward", "underlying": "EURUSD", "strike": 1.1, "expiry": "2026-06-14"}
    terms |= {"curve": "1:U1 5:U5", "foreign_curve": "1:E1"} if on_curves else {"rate": 0.05, "dividend_yield": 0.035}
    now = PRICES.iloc[-1]
    shocked = (now + CHANGES).assign(EURUSD=1.07 * (1 + MOVES["EURUSD"]))
    pnl = [value(levels, 727 / 365) - value(now, 2) for _, levels in shocked.iterrows()]
    found = row_of(**book(terms, 1e6))
    assert (found.value, found.var, found.es) == exactly((value(now, 2), *tail_of(pnl)))


def test_rates_move_a_bond_future_and_share_prices_do_not():
    future = book({"symbol": "ZN", "type": "future", "multiplier": 1000, "dv01": 66}, -121)
    found = row(streamrisk.sensitivities(**future))
    assert (found.dv01, found.delta) == exactly((-121 * 66, 0))
    scenarios = [{"name": "rates", "rates": 0.01}, {"name": "shares", "prices": -0.2}]
    assert streamrisk.stress(**future, scenarios=scenarios, worst=0)["loss"].tolist() == exactly([-121 * 6600, 0])


def test_a_bond_at_the_treasurys_par_yield_is_worth_par(shared_data):
    yields = pd.read_csv(shared_data / "contracts" / "treasury-par-yields.csv.gz", index_col=0)
    yields = yields.set_axis(pd.to_datetime(yields.index, format="%m/%d/%y")).sort_index().loc["2010":"2011-01-07"]
    yields = yields.filter(regex="Yr").rename(columns=lambda name: f"Y{name.split()[0]}")
    curve = " ".join(f"{name[1:]}:{name}" for name in yields)
    for years in (2, 10, 30):
        terms = {"symbol": "T", "type": "bond", "coupon": yields[f"Y{years}"].iloc[-1] / 100, "curve": curve}
        terms["expiry"] = f"{2011 + years}-01-07"
        assert row(streamrisk.sensitivities(**book(terms | {"curve_type": "par"}, 1, yields))).value == exactly(100)
    with pytest.warns(UserWarning, match="curve_type"):
        assert row_of(**book(terms, 1, yields)).value > 105


def test_a_bond_on_par_yields_agrees_with_quantlibs_bootstrap():
    def on_grid(years, coupon):
        rules = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False)
        schedule = ql.Schedule(TODAY, TODAY + ql.Period(int(12 * years), ql.Months), ql.Period(ql.Semiannual), *rules)
        return 0, 100.0, schedule, [coupon], ql.Thirty360(ql.Thirty360.BondBasis)

    def price(shift):
        par = {years: np.interp(years, [1, 5], [0.05, 0.042]) + shift for years in np.arange(1, 17) / 2}
        helpers = [ql.FixedRateBondHelper(ql.QuoteHandle(ql.SimpleQuote(100)), *on_grid(*each)) for each in par.items()]
        bond = ql.FixedRateBond(*on_grid(8, 0.07))
        curve = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(TODAY, helpers, ACTUAL_365))
        bond.setPricingEngine(ql.DiscountingBondEngine(curve))
        return bond.NPV()

    terms = {"symbol": "T", "type": "bond", "coupon": 0.07, "expiry": "2032-06-14", "curve": "1:U1 5:U5"}
    found = row(streamrisk.sensitivities(**book(terms | {"curve_type": "par"})))
    assert (found.value, found.dv01) == pytest.approx((price(0), (price(-1e-4) - price(1e-4)) / 2), rel=1e-5)
