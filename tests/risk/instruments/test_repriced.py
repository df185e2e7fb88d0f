"""Options and bonds, against QuantLib."""

from datetime import date

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import streamrisk
from tests.risk.markets import LAST_DAY, WINDOW, exactly, ignoring_warnings, listed, market, returns_of, row_of, tail_of

pytestmark = ignoring_warnings

PRICES = market({"SPOT": 100.0, "VOL": 24.0, "Y2": 4.7, "Y5": 4.2, "Y10": 4.4, "EURUSD": 1.07})
NOW, MOVES, CHANGES = PRICES.iloc[-1], returns_of(PRICES), PRICES.diff().tail(WINDOW)
TODAY, ACTUAL_365 = ql.Date(LAST_DAY, "%Y-%m-%d"), ql.Actual365Fixed()
OPTION = {"symbol": "X", "type": "option", "underlying": "SPOT", "right": "call", "strike": 105, "multiplier": 100}
OPTION |= {"expiry": "2024-12-20", "volatility": 0.24, "rate": 0.05, "dividend_yield": 0.02}
BOND = {"symbol": "X", "type": "bond", "coupon": 0.04, "expiry": "2031-11-15", "frequency": 2, "face": 1000}
IMPLIED = {"volatility": None, "volatility_symbol": "VOL"}
Z = stats.norm.ppf(0.99)


@pytest.fixture(autouse=True)
def evaluation_date():
    ql.Settings.instance().evaluationDate = TODAY


def held(terms, *others, quantity=1):
    return {"prices": PRICES, "positions": {"X": quantity}, "instruments": listed(terms, *others)}


def book_of(*arguments, **given):
    return next(streamrisk.sensitivities(**held(*arguments, **given)).itertuples())


def quantlib_option(terms, spot=100.0, volatility=0.24, *, on_future=False):
    def flat(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ACTUAL_365))

    level = ql.QuoteHandle(ql.SimpleQuote(spot))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, ACTUAL_365))
    if on_future:
        process = ql.BlackProcess(level, flat(terms["rate"]), surface)
    else:
        process = ql.BlackScholesMertonProcess(level, flat(terms["dividend_yield"]), flat(terms["rate"]), surface)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, terms["right"].title()), terms["strike"])
    option = ql.EuropeanOption(payoff, ql.EuropeanExercise(ql.Date(terms["expiry"], "%Y-%m-%d")))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    return option


@pytest.mark.parametrize("on_future", [False, True], ids=["black-scholes", "black-76"])
@pytest.mark.parametrize(
    "changes", [{}, {"right": "put"}, {"strike": 60, "expiry": "2029-01-19"}, {"strike": 99, "expiry": "2024-06-15"}]
)
def test_an_options_value_and_greeks(changes, on_future):
    terms = OPTION | changes
    book = book_of(terms, {"symbol": "SPOT", "type": "future" if on_future else "share"}, quantity=3)
    option = quantlib_option(terms, on_future=on_future)
    expected = 300 * np.array([option.NPV(), option.delta(), option.gamma(), option.vega() / 100])
    assert (book.value, book.delta, book.gamma, book.vega) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("implied", [False, True])
@pytest.mark.parametrize("currency", ["USD", "EUR"])
@pytest.mark.parametrize(("time_decay", "expiry"), [(False, "2024-12-20"), (True, "2024-12-17")])
def test_history_revalues_an_option_in_full(implied, currency, time_decay, expiry):
    """The history ends on a Friday, so the option is three days older at the next close."""
    shocked, aged = NOW * (1 + MOVES), OPTION | {"expiry": expiry}
    volatilities = shocked["VOL"] / 100 if implied else [0.24] * WINDOW
    values = [quantlib_option(aged, *levels).NPV() for levels in zip(shocked["SPOT"], volatilities, strict=True)]
    rate, rates = (NOW["EURUSD"], shocked["EURUSD"]) if currency == "EUR" else (1, 1)
    pnl = -200 * (np.array(values) * rates - quantlib_option(OPTION).NPV() * rate)
    book = held(OPTION | (IMPLIED if implied else {}), {"symbol": "SPOT", "currency": currency}, quantity=-2)
    row = row_of(**book, time_decay=time_decay)
    assert (row.var, row.es) == pytest.approx(tail_of(pnl), rel=1e-8)


def test_a_method_that_scales_one_bar_reprices_an_option_at_the_horizon():
    aged = OPTION | {"expiry": "2024-12-06"}
    values = [quantlib_option(aged, spot).NPV() for spot in 100 * (1 + np.sqrt(10) * MOVES["SPOT"])]
    row = row_of(**held(OPTION), horizon=10)
    assert (row.var, row.es) == pytest.approx(tail_of(100 * (np.array(values) - quantlib_option(OPTION).NPV())), 1e-8)


def test_theta_is_the_change_of_value_in_a_day():
    tomorrow = quantlib_option(OPTION | {"expiry": "2024-12-19"}).NPV()
    assert book_of(OPTION).theta == pytest.approx(100 * (tomorrow - quantlib_option(OPTION).NPV()), rel=1e-8)


def test_a_straddle_on_its_last_day_can_lose_its_premium():
    call = OPTION | {"strike": 100, "expiry": "2024-06-17"}
    put = call | {"symbol": "P", "right": "put"}
    pnl = 100 * (100 * MOVES["SPOT"].abs() - quantlib_option(call).NPV() - quantlib_option(put).NPV())
    row = row_of(**held(call, put) | {"positions": {"X": 1, "P": 1}})
    assert (row.var, row.es) == pytest.approx(tail_of(pnl), rel=1e-8)


def test_monte_carlo_revalues_an_option_in_full():
    row = row_of(**held(OPTION), method="monte-carlo", volatility=0.3, horizon=10, simulations=50_000)
    fallen = quantlib_option(OPTION | {"expiry": "2024-12-06"}, 100 * np.exp(-Z * 0.3 * np.sqrt(10 / 252))).NPV()
    assert row.var == pytest.approx(100 * (quantlib_option(OPTION).NPV() - fallen), abs=4 * row.standard_error)


def test_the_parametric_method_takes_an_option_by_its_delta_and_vega():
    option = quantlib_option(OPTION)
    pnl = 100 * (option.delta() * 100 * MOVES["SPOT"] + option.vega() * 0.24 * MOVES["VOL"])
    assert row_of(**held(OPTION | IMPLIED), method="parametric").var == pytest.approx(Z * pnl.std(), rel=1e-8)


def test_delta_gamma_sees_the_risk_of_a_delta_hedged_short_option():
    option, deviation = quantlib_option(OPTION), 100 * MOVES["SPOT"].std()
    hedged = held(OPTION) | {"positions": {"X": -1, "SPOT": 100 * option.delta()}}
    row = row_of(**hedged, method="delta-gamma", simulations=40_000)
    decay = option.NPV() - quantlib_option(OPTION | {"expiry": "2024-12-17"}).NPV()
    expected = 100 * (option.gamma() / 2 * deviation**2 * stats.chi2.ppf(0.99, 1) - decay)
    assert abs(row.var - expected) < 4 * row.standard_error < 0.12 * expected
    assert row_of(**hedged, method="parametric").var == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("terms", [OPTION, BOND | {"yield_symbol": "Y5"}], ids=["option", "bond"])
@pytest.mark.parametrize("expiry", [LAST_DAY, "2024-01-19"])
def test_what_has_expired_has_neither_value_nor_risk(terms, expiry):
    with pytest.warns(UserWarning, match='"X" has expired'):
        row = row_of(**held(terms | {"expiry": expiry}))
    assert (row.var, row.es, row.value) == (0, 0, 0)


def test_a_volatility_quoted_as_a_decimal_must_say_so():
    decimals = held(OPTION | IMPLIED) | {"prices": PRICES.assign(VOL=PRICES["VOL"] / 100)}
    with pytest.raises(streamrisk.InputError, match='Set quote to "decimal"'):
        row_of(**decimals)
    row = row_of(**decimals | {"instruments": listed(OPTION | IMPLIED | {"quote": "decimal"})})
    assert row.value == exactly(100 * quantlib_option(OPTION).NPV())


def quantlib_bond(terms):
    end = ql.Date.from_date(date.fromisoformat(terms["expiry"]))
    rules = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, ql.Date.isEndOfMonth(end))
    schedule = ql.Schedule(ql.Date(1, 1, 2020), end, ql.Period(terms["frequency"]), *rules)
    return ql.FixedRateBond(0, terms["face"], schedule, [terms["coupon"]], ql.ActualActual(ql.ActualActual.ISMA))


def on_yield(terms, percent):
    bond = quantlib_bond(terms)
    return bond.dirtyPrice(percent / 100, bond.dayCounter(), ql.Compounded, terms["frequency"]) * terms["face"] / 100


def on_curve(terms, percents):
    """Zero rates at 2, 5 and 10 years, flat beyond them."""
    dates, rates = [TODAY + 365 * years for years in (0, 2, 5, 10, 60)], np.asarray(percents)[[0, 0, 1, 2, 2]] / 100
    bond, curve = quantlib_bond(terms), ql.ZeroCurve(dates, rates.tolist(), ACTUAL_365)
    bond.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(curve)))
    return bond.NPV()


PRICED = {
    "yield": ({"yield_symbol": "Y5"}, lambda terms, levels: on_yield(terms, levels["Y5"])),
    "curve": ({"curve": "2:Y2 5:Y5 10:Y10"}, lambda terms, levels: on_curve(terms, levels[["Y2", "Y5", "Y10"]])),
}
BONDS = {
    "between coupons": {},
    "on a coupon date": {"expiry": "2029-06-14", "frequency": 1},
    "at a month's end": {"expiry": "2045-02-28", "frequency": 4},
    "in its last period": {"expiry": "2024-08-30", "frequency": 2},
    "with no coupon": {"coupon": 0.0},
}


@pytest.mark.parametrize(("source", "price"), PRICED.values(), ids=PRICED)
@pytest.mark.parametrize("changes", BONDS.values(), ids=BONDS)
def test_a_bonds_value_and_dv01(changes, source, price):
    terms = BOND | changes
    book = book_of(terms | source)
    assert book.value == exactly(price(terms, NOW))
    assert book.dv01 == pytest.approx((price(terms, NOW - 0.01) - price(terms, NOW + 0.01)) / 2, rel=1e-5)
    assert book.delta == 0


@pytest.mark.parametrize(("source", "price"), PRICED.values(), ids=PRICED)
def test_history_revalues_a_bond_in_full_and_the_parametric_method_by_its_slope(source, price):
    pnl = np.array([price(BOND, NOW + change) for _, change in CHANGES.iterrows()]) - price(BOND, NOW)
    row = row_of(**held(BOND | source), time_decay=False)
    assert (row.var, row.es) == pytest.approx(tail_of(pnl), rel=1e-8)
    slopes = [(price(BOND, NOW + 1e-4 * change) - price(BOND, NOW)) / 1e-4 for _, change in CHANGES.iterrows()]
    assert row_of(**held(BOND | source), method="parametric").var == pytest.approx(Z * np.std(slopes, ddof=1), rel=1e-5)


@pytest.mark.parametrize(("expiry", "coupon"), [("2031-11-15", 0), ("2031-06-15", 20)])
def test_a_scenario_holds_a_bonds_carry_and_any_coupon_up_to_the_horizon(expiry, coupon):
    terms = BOND | {"expiry": expiry, "yield_symbol": "Y5"}
    row, now = row_of(**held(terms)), on_yield(terms, 4.2)
    ql.Settings.instance().evaluationDate = TODAY + 3
    pnl = [on_yield(terms, 4.2 + change) + coupon - now for change in CHANGES["Y5"]]
    assert (row.var, row.es) == pytest.approx(tail_of(pnl), rel=1e-8)


def test_monte_carlo_moves_a_yield_by_normal_changes():
    row = row_of(**held(BOND | {"yield_symbol": "Y5"}), method="monte-carlo", horizon=100, time_decay=False)
    risen = on_yield(BOND, 4.2 + Z * 10 * CHANGES["Y5"].std())
    assert row.var == pytest.approx(on_yield(BOND, 4.2) - risen, abs=4 * row.standard_error)


@pytest.mark.parametrize("volatility", [IMPLIED, {}], ids=["implied", "fixed"])
def test_a_stress_moves_prices_volatility_and_rates_together(volatility):
    instruments = listed(OPTION | volatility, BOND | {"symbol": "B", "yield_symbol": "Y5"})
    scenario = {"name": "storm", "prices": -0.2, "volatility": 0.5, "rates": 0.01}
    found = streamrisk.stress(PRICES, {"X": 1, "B": 5}, [scenario], worst=0, instruments=instruments)
    option = quantlib_option(OPTION).NPV() - quantlib_option(OPTION, 80, 0.36).NPV()
    assert found["loss"].item() == exactly(100 * option + 5 * (on_yield(BOND, 4.2) - on_yield(BOND, 5.2)))
