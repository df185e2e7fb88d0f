"""The cash ledger, clean prices, and contracts that are marked to their own prices."""

import pandas as pd
import pytest

import streamrisk
from tests.engine.contracts.desk import (
    BOND,
    CALL,
    PRICES,
    PUT,
    RISK,
    alerts,
    black_scholes,
    feed,
    held,
    limit,
    monitor,
    next_day,
    value_of,
)
from tests.risk.markets import ignoring_warnings, listed, tail_of

pytestmark = ignoring_warnings

LATER = {"expiry": "2024-12-20", "volatility": None}
DAYS = 189  # from the history's end to that expiry


def test_a_purchase_leaves_the_value_of_a_fund_as_it_is():
    fund, limits = {"A": 5000, "USD": 500_000}, limit("var", 0.03, unit="share")
    with pytest.warns(UserWarning, match="cash_ledger"):
        monitor(fund, limits=limits)
    desk = monitor(fund, limits=limits, cash_ledger=True)
    proposed = desk.whatif({"A": 25_000}).limits["value"].item()
    desk.trade("A", 25_000, price=100)
    assert held(desk) == {"A": 30_000, "USD": -2_000_000}
    expected = tail_of(3 * PRICES["A"].pct_change().dropna())[0]
    assert (desk.limits()["value"].item(), proposed) == pytest.approx((expected, expected))


def test_a_bond_is_traded_at_its_clean_price_and_paid_for_with_accrued_interest():
    desk = feed(
        monitor({"T": 100_000}, BOND, cash_ledger=True, limits=limit("loss", 5000)), ("2024-06-17 10:00", "Y", 4.5)
    )
    desk.trade("T", -100_000, price=100)
    # The coupon period of 182 days began on 31 December, and six hours of the 169th are still to come.
    assert (held(desk), alerts(desk)) == ({"USD": pytest.approx(100_000 * (100 + 2.25 * 168.75 / 182))}, [])


def test_a_coupon_and_the_margin_of_a_future_are_paid_in_their_currency():
    future = {"symbol": "F", "type": "future", "multiplier": 10, "currency": "EUR"}
    desk = monitor({"T": 10, "F": 2}, BOND | {"expiry": "2030-06-16"}, future, cash_ledger=True)
    next_day(next_day(desk, 17, "F", 5030), 18, "F", 5000)
    assert held(desk) == {"T": 10, "F": 2, "USD": 22.5, "EUR": pytest.approx(600)}


def test_a_dividend_does_not_compensate_the_holder_of_a_call():
    call = CALL | {"underlying": "A", "strike": 10, "expiry": "2024-12-20"}
    desk = monitor(pd.DataFrame({"book": ["shares", "calls"], "symbol": ["A", "C"], "quantity": [100, 1]}), call)
    desk.send({"type": "dividend", "symbol": "A", "amount": 2})
    next_day(next_day(desk, 17, "A", 98), 18, "A", 98)
    assert desk.outcomes().set_index("book")["pnl"].to_dict() == pytest.approx({"shares": 0, "calls": -200}, abs=1e-6)


def test_a_bond_follows_its_own_price():
    desk = monitor({"T": 100_000}, BOND, prices=PRICES.assign(T=97.0), limits=limit("loss", 100_000))
    assert value_of(desk) == pytest.approx(100_000 * (97 + 2.25 * 166 / 182))
    (breach,) = alerts(feed(desk, ("2024-06-17 10:00", "T", 87)))
    assert breach["value"] == pytest.approx(100_000 * (10 - 2.25 * 2.75 / 182))


@pytest.mark.parametrize("symbol", [None, "IV"])
def test_each_option_has_its_own_volatility_and_a_volatility_symbol_only_shocks_it(symbol):
    own = {"C": black_scholes(1, 5000, 5200, DAYS, 0.12), "P": black_scholes(-1, 5000, 4500, DAYS, 0.25)}
    terms = LATER | {"volatility_symbol": symbol}
    chain = listed(CALL | terms | {"strike": 5200}, PUT | terms | {"strike": 4500})
    (row,) = streamrisk.var(PRICES.assign(**own), {"C": 1, "P": -2}, instruments=chain, **RISK).itertuples()
    moves = 1 + PRICES.pct_change().dropna()
    spots, shocks = 5000 * moves["IDX"], moves["IV"] if symbol else 1
    aged = black_scholes(1, spots, 5200, DAYS - 3, 0.12 * shocks) - 2 * black_scholes(
        -1, spots, 4500, DAYS - 3, 0.25 * shocks
    )
    value = 100 * (own["C"] - 2 * own["P"])
    assert (row.value, row.var) == pytest.approx((value, tail_of(100 * aged - value)[0]), rel=1e-9)


@pytest.mark.parametrize("order", [1, -1])
def test_an_option_keeps_its_implied_volatility_until_its_next_price(order):
    desk, days = monitor({"C": 1}, CALL | LATER | {"volatility": 0.15}), DAYS - 2.75
    quotes = [("2024-06-17 10:00", "C", black_scholes(1, 5100, 5000, days, 0.4)), ("2024-06-17 10:00", "IDX", 5100)]
    feed(desk, *quotes[::order], ("2024-06-17 10:00:30", "IDX", 5050))
    assert (value_of(desk), alerts(desk)) == (pytest.approx(100 * black_scholes(1, 5050, 5000, days, 0.4)), [])


def test_a_price_that_no_volatility_gives_is_reported_and_so_is_a_tick_of_cash():
    desk = monitor(
        {"C": 1, "EUR": 5}, CALL | LATER | {"volatility": 0.15, "strike": 4000}, {"symbol": "EUR", "type": "cash"}
    )
    before = value_of(feed(desk, ("2024-06-17 10:00", "IDX", 5000)))
    assert value_of(feed(desk, ("2024-06-17 10:00:01", "C", 900), ("2024-06-17 10:00:02", "EUR", 1.2))) == before
    feed(desk, ("2024-06-17 10:00:03", "C", 1100))
    found = [(alert["symbol"], alert["state"]) for alert in alerts(desk, problem="unusable-price")]
    assert found == [("C", "warning"), ("EUR", "warning"), ("C", "resolved")]


def test_an_option_needs_a_volatility_or_a_price():
    with pytest.raises(streamrisk.InputError, match='"C" has no volatility'):
        streamrisk.var(PRICES, {"C": 1}, instruments=listed(CALL | LATER), **RISK)


def test_a_real_american_chain_is_worth_its_prices(shared_data):
    rows = pd.read_csv(shared_data / "contracts" / "goog-options-20151223.csv.gz")
    spot, chain = rows["close"][0], rows[1:].query("`#expiry` == 20160617 and 650 <= strike <= 850")
    symbols = chain["right"] + chain["strike"].astype(str)
    terms = {"type": "option", "underlying": "GOOG", "expiry": "2016-06-17", "exercise": "american", "rate": 0.01}
    instruments = chain[["right", "strike"]].assign(symbol=symbols, **terms)
    prices = (PRICES["A"] * spot / 100).set_axis(pd.bdate_range(end="2015-12-23", periods=101)).to_frame("GOOG")
    prices = pd.concat(
        [prices, pd.DataFrame(dict(zip(symbols, chain["close"], strict=True)), prices.index[-1:])], axis=1
    )
    found = streamrisk.var(prices, dict.fromkeys(symbols, 1), instruments=instruments, **RISK)
    assert (len(chain) > 30, found["value"].item()) == (True, pytest.approx(chain["close"].sum(), rel=1e-9))
    assert 0 < found["var"].item() < found["value"].item()


def test_a_monitor_without_a_history_pays_no_coupons_of_the_past():
    desk = monitor({"T": 1000}, BOND, prices=None, cash_ledger=True)
    assert held(next_day(next_day(desk, 17, "Y", 4.5), 18, "Y", 4.5)) == {"T": 1000}


def test_restating_another_symbol_leaves_the_pnl_of_a_marked_option_alone():
    desk = monitor({"C": 1, "B": 1}, CALL | LATER | {"volatility": 0.15})
    feed(desk, ("2024-06-17 10:00", "C", 300), ("2024-06-17 11:00", "IDX", 5250), ("2024-06-17 11:00", "B", 100))
    next_day(desk, 18, "B", 100).send({"type": "closes", "symbol": "B", "closes": {"2024-06-17": 101}, "restate": True})
    assert desk.outcomes()["pnl"].diff().iloc[-1] == pytest.approx(1, abs=1e-6)


def test_a_split_that_follows_an_options_new_price_marks_it_again():
    desk = monitor({"C": 1}, CALL | LATER | {"underlying": "A", "strike": 100, "volatility": 0.3})
    feed(next_day(desk, 17, "A", 50), ("2024-06-17 09:31", "C", 4.5))
    desk.send({"type": "split", "symbol": "A", "ratio": 2, "timestamp": "2024-06-17T09:00:00"})
    assert value_of(desk) == pytest.approx(900)


def test_a_snapshot_that_drops_the_cash_says_so():
    desk = monitor({"A": 500, "USD": 50_000}, cash_ledger=True)
    assert "list no cash" in desk.send({"type": "positions", "positions": {"A": 500}})["message"].item()
