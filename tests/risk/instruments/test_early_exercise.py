"""American prices against QuantLib, and the properties that an implied volatility and a bumped vega rely on."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
import QuantLib as ql

from streamrisk.risk.instruments.kinds.early_exercise import SCRATCH, american_value, may_exercise_early

CALL, PUT = 1.0, -1.0
STRIKE = 5000.0  # where half a cent is the tightest tolerance


class Option(NamedTuple):
    sign: float
    spot: float
    strike: float
    years: float
    rate: float
    carry: float
    volatility: float


def value(option: Option, fill: float = math.nan) -> tuple[float, float, float]:
    return american_value(*option, np.full(SCRATCH, fill))


def quantlib(option: Option, steps: int = 0, american: bool = True) -> ql.VanillaOption:
    """Uses finite differences if `steps` is given. Time is rescaled to one year, because dates are whole days."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), option.volatility * math.sqrt(option.years), days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(option.spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, option.carry * option.years, days)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, option.rate * option.years, days)),
        ql.BlackVolTermStructureHandle(volatility),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option.sign > 0 else ql.Option.Put, option.strike)
    exercise = ql.AmericanExercise(today, today + 365) if american else ql.EuropeanExercise(today + 365)
    priced = ql.VanillaOption(payoff, exercise)
    if not american:
        priced.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    elif steps:
        priced.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, 800))
    else:
        priced.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return priced


def sample(count: int, seed: int) -> list[Option]:
    uniform, options = np.random.default_rng(seed).uniform, []
    for index in range(count):
        years = uniform(0.01, 5) if index % 3 else math.exp(uniform(math.log(1 / 525_600), 0))
        volatility = math.exp(uniform(math.log(0.03), math.log(2)))
        spot = STRIKE * min(max(math.exp(uniform(-2, 2) * volatility * math.sqrt(years)), 0.3), 3)
        sign = CALL if index % 2 else PUT
        options.append(Option(sign, spot, STRIKE, years, uniform(-0.02, 0.1), uniform(-0.01, 0.1), volatility))
    return options


TWO_BOUNDARIES = [
    Option(PUT, 4900.0, STRIKE, 3.0, -0.002, -0.01, 0.04),  # above both
    Option(PUT, 2200.0, STRIKE, 3.0, -0.005, -0.01, 0.05),  # below both
    Option(PUT, 3500.0, STRIKE, 3.0, -0.005, -0.01, 0.05),  # between them
    Option(CALL, 7000.0, STRIKE, 5.0, -0.02, -0.01, 0.2),  # they have met
]


def test_price_matches_quantlib_integral_method():
    strong_drift = [Option(PUT, spot, STRIKE, 5.0, 0.1, -0.01, 0.03) for spot in (4990.0, 5000.0, 5050.0)]
    for option in sample(80, seed=1) + strong_drift:
        if option.rate > 0 or option.carry > 0:  # QuantLib's engine rejects two boundaries
            assert value(option)[0] == pytest.approx(quantlib(option).NPV(), rel=0.0025, abs=0.0025), option


@pytest.mark.parametrize(
    "option", [*sample(6, seed=2), *TWO_BOUNDARIES, Option(CALL, 5200.0, STRIKE, 2, -0.02, 0, 0.1)]
)
def test_price_and_greeks_match_finite_differences(option):
    option = Option(*map(float, option))
    price, delta, gamma = value(option)
    expected = quantlib(option, steps=800)
    assert price == pytest.approx(expected.NPV(), rel=0.005, abs=0.005)
    assert delta == pytest.approx(expected.delta(), abs=0.005)
    assert gamma == pytest.approx(expected.gamma(), rel=0.05, abs=1e-6)


def test_there_is_a_premium_exactly_where_early_exercise_may_pay():
    rates = (-0.02, -0.01, 0.0, 0.03, 0.06)
    for sign, rate, carry in itertools.product((CALL, PUT), rates, rates):
        options = [Option(sign, 100 * ratio**sign, 100.0, 1.0, rate, carry, 0.1) for ratio in (1.0, 1.3, 3.0)]
        premium = max(abs(value(option)[0] - quantlib(option, american=False).NPV()) for option in options)
        assert may_exercise_early(sign, rate, carry) == (premium > 1e-9), (sign, rate, carry)


def test_price_does_not_fall_as_volatility_rises():
    for option in sample(60, seed=3) + TWO_BOUNDARIES:
        prices = [value(option._replace(volatility=volatility))[0] for volatility in np.geomspace(0.03, 2, 200)]
        assert np.diff(prices).min() > -1e-8, option


def test_price_is_monotonic_in_spot_and_has_no_jump_at_the_boundary():
    for option in sample(40, seed=4) + TWO_BOUNDARIES:
        spots = STRIKE * np.exp(np.linspace(-3, 3, 500) * min(option.volatility * math.sqrt(option.years), 0.4))
        prices = np.array([value(option._replace(spot=spot))[0] for spot in spots])
        slopes = option.sign * np.diff(prices) / np.diff(spots)
        assert slopes.min() > -1e-9, option
        assert slopes.max() < 1.001 * max(1, math.exp(-option.carry * option.years)), option
        assert (prices >= option.sign * (spots - STRIKE)).all(), option


def test_result_does_not_depend_on_scratch_content():
    for option in sample(100, seed=5) + TWO_BOUNDARIES:
        assert value(option, math.nan) == value(option, 0.0) == value(option, -1e300)


def test_nothing_is_written_beyond_the_scratch_space():
    scratch = np.full(SCRATCH + 64, 7.0)
    for option in TWO_BOUNDARIES:
        american_value(*option, scratch)
    assert (scratch[SCRATCH:] == 7).all()


def test_extreme_arguments_stay_within_the_no_arbitrage_bounds():
    spots, rates = (1e-300, 50.0, 100.0, 200.0, 1e15), (-0.02, -0.01, 0.0, 1e-300, 0.05, 0.1)
    for terms in itertools.product((CALL, PUT), spots, [100.0], (0.0, 1e-12, 5.0), rates, rates, (1e-12, 0.2, 1e3)):
        option = Option(*terms)
        price, delta, gamma = value(option)
        stock = option.spot * math.exp(-option.carry * option.years)
        cash = option.strike * math.exp(-option.rate * option.years)
        floor = max(option.sign * (option.spot - option.strike), option.sign * (stock - cash), 0)
        ceiling = max(option.spot, stock) if option.sign > 0 else max(option.strike, cash)
        assert floor * (1 - 1e-9) - 1e-12 <= price <= ceiling * (1 + 1e-9), option
        assert 0 <= option.sign * delta < 1.2 and 0 <= gamma < math.inf, option


@pytest.mark.parametrize(("sign", "limit"), [(CALL, 80.0), (PUT, 100.0)])
def test_price_tends_to_what_is_received_as_volatility_grows(sign, limit):
    assert value(Option(sign, 80.0, 100.0, 5.0, 0.1, 0.05, 1e3))[0] == pytest.approx(limit, rel=1e-3)
