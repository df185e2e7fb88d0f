from dataclasses import replace
from datetime import date
from itertools import permutations

import numpy as np
import pytest

from streamrisk.model.errors import ConflictError, InputError
from streamrisk.model.events import CancelOrder, CancelTrade, RaiseLimit, Rename, Split, Trade
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.orders import CheckRequest, Order
from streamrisk.model.records import AuditEntry, DeadLetter
from streamrisk.model.times import DAY, SECOND
from tests.engine.worlds import Run, day, moment, ticks, two_shares

HELD = (("firm/a", "A", 100), ("firm/b", "B", 100))


def monitor(*limits, positions=HELD, **settings):
    """Each share costs 100, so the firm's net exposure is 20,000."""
    limits = limits or (Limit(book="firm", measure="net", amount=30_000, name="net"),)
    return Run(two_shares(positions, limits=limits, **settings))


def check(run, symbol, quantity, book="firm/a", price=None, now=0, **fields):
    request = CheckRequest(orders=(Order(book=book, symbol=symbol, quantity=quantity, price=price),), **fields)
    result = run.monitor.check_order(request, now)
    run.apply()
    return result


def reserve(run, id, symbol, quantity, **fields):
    return check(run, symbol, quantity, **{"reserve": True, "id": id} | fields)


def room(run, symbol="A", now=0):
    return round(check(run, symbol, 1e-3, now=now).max_quantity, 4)


def test_an_order_may_take_a_limit_up_to_its_amount_and_no_further():
    run = monitor()
    assert check(run, "A", 100).allowed
    denied = check(run, "C", 101, user="ann", id="o1")
    assert (denied.allowed, denied.reason, denied.max_quantity) == (False, "limit", pytest.approx(100))
    (row,) = denied.limits
    assert (row.rule, row.book, row.before, row.value) == ("net", "firm", pytest.approx(20_000), pytest.approx(30_100))
    assert check(run, "A", -1).max_quantity == pytest.approx(-500)
    (entry,) = run.of(AuditEntry, action="denial")
    assert (entry.book, entry.rule, entry.subject, entry.user) == ("firm", "net", "o1", "ann")
    assert entry.detail.startswith("buy 101 C for firm/a: limit.")
    assert run.held("firm/a") == {"A": 100}


def test_a_raise_gives_room_and_a_new_book_gets_the_limits_of_its_globs_and_parents():
    run = monitor(
        Limit(book="firm/*", measure="gross", amount=12_000), Limit(book="firm", measure="net", amount=30_000)
    )
    assert [row.book for row in check(run, "C", 130, "firm/new").limits] == ["firm/new", "firm"]
    run.apply(RaiseLimit(id="r", rule="firm:net", book="firm", amount=50_000, duration="1h"))
    assert check(run, "C", 130, "firm/new").max_quantity == pytest.approx(120)


def test_an_order_that_does_not_worsen_a_standing_breach_is_allowed():
    run = monitor(Limit(book="firm", measure="net", amount=15_000), Limit(book="firm", measure="loss", amount=10))
    run.apply(day(4, A=99, B=100))
    assert [row.state for row in run.monitor.view().limits()] == ["breach", "breach"]
    hedge = check(run, "B", -10)
    assert (hedge.allowed, hedge.max_quantity) == (True, pytest.approx(-398))
    assert (check(run, "B", 1).allowed, check(run, "B", 1).max_quantity) == (False, 0)
    assert [row.measure for row in check(run, "B", -10, price=99.5).limits] == ["loss"]


def test_a_breach_that_has_not_cleared_may_not_be_worsened():
    run = monitor(Limit(book="firm", measure="net", amount=19_950)).apply(day(4, A=99, B=100))
    assert (run.monitor.view().limits()[0].state, check(run, "B", 0.1).allowed) == ("breach", False)


@pytest.mark.parametrize("measure", ["loss", "drawdown"])
def test_a_price_that_is_worse_than_the_markets_counts_as_a_loss_and_a_better_one_earns_nothing(measure):
    run = monitor(Limit(book="firm", measure=measure, amount=500)).apply(day(4, A=99, B=100))
    assert check(run, "A", 10, price=101).max_quantity == pytest.approx(200)
    assert check(run, "A", -10, price=98).figures[0].value == pytest.approx(110)
    assert (check(run, "A", 10, price=90).figures[0].value, check(run, "A", 10).max_quantity) == (
        pytest.approx(100),
        None,
    )


def test_a_basket_is_judged_whole_unless_it_reserves():
    run = monitor()
    pair = (Order(book="firm/a", symbol="A", quantity=200), Order(book="firm/b", symbol="B", quantity=-200))
    assert run.monitor.check_order(CheckRequest(orders=pair), 0).allowed
    reserved = run.monitor.check_order(CheckRequest(orders=pair, reserve=True, id="pair"), 0)
    assert (reserved.allowed, reserved.max_quantity) == (False, None)
    assert reserved.max_scale == pytest.approx(0.5, rel=2e-3)
    with pytest.raises(InputError, match="one top-level book"):
        CheckRequest(orders=(*pair, Order(book="other", symbol="A", quantity=1)))


def test_a_reservation_holds_its_room_until_it_is_filled_or_cancelled_and_outlasts_a_restart():
    run = monitor()
    assert (reserve(run, "1", "C", 60).allowed, reserve(run, "2", "A", 60, book="firm/b").allowed) == (True, False)
    assert room(run.restart()) == 40
    fill = Trade(id="t", book="firm/a", symbol="C", quantity=25, order="1")
    assert room(run.apply(fill, fill)) == 40
    assert [(row.quantity, row.remaining) for row in run.monitor.view().orders(0)] == [(60, 35)]
    assert room(run.apply(Trade(id="u", book="firm/a", symbol="C", quantity=20, order="1", replaces="t"))) == 40
    assert room(run.apply(CancelOrder(id="c", order="1"), CancelOrder(id="d", order="never")).restart()) == 80
    assert run.stored["reservations"] == {}


def test_a_fill_releases_only_the_order_that_it_matches_and_no_more_than_is_left():
    run = monitor()
    reserve(run, "1", "A", 30)
    others = [("firm/b", "A", 5), ("firm/a", "B", 5), ("firm/a", "A", -10)]
    run.apply(*(Trade(id=str(n), book=b, symbol=s, quantity=q, order="1") for n, (b, s, q) in enumerate(others)))
    assert room(run) == 70
    assert room(run.apply(Trade(id="over", book="firm/a", symbol="A", quantity=50, order="1"))) == 50
    assert run.apply(Trade(id="over", book="firm/a", symbol="A", quantity=50)).of(DeadLetter) == []


def test_a_working_hedge_gives_no_credit_and_two_cannot_overshoot():
    run = monitor()
    assert reserve(run, "1", "A", -400).allowed
    assert room(run) == 100
    assert reserve(run, "2", "B", -400).max_quantity == pytest.approx(-100)


def test_a_hedge_is_allowed_when_prices_have_taken_the_working_orders_over_the_limit():
    run = monitor()
    reserve(run, "1", "A", 100)
    run.apply(day(4, A=110, B=100))
    assert (check(run, "B", -1).allowed, check(run, "B", 1).allowed) == (True, False)


def test_a_reservation_expires_in_wall_time_and_that_is_audited():
    run = monitor()
    assert reserve(run, "1", "A", 60, reserve="30s").reserved_until == "1970-01-01T00:00:30+00:00"
    reserve(run, "2", "A", 10)
    assert [room(run.apply(day(4, A=100, B=100)), now=now) for now in (29 * SECOND, 30 * SECOND, DAY)] == [30, 90, 100]
    assert [entry.subject for entry in run.of(AuditEntry, action="reservation-expired")] == ["1", "2"]


def test_a_retry_reserves_once_and_another_order_may_not_take_its_id():
    run = monitor()
    assert [reserve(run, "1", "A", 60).allowed for _ in range(2)] == [True, True]
    with pytest.raises(ConflictError, match="reserved for another order"):
        reserve(run, "1", "A", 10)
    assert reserve(run, "1", "A", 60, reserve="2d").reserved_until == "1970-01-03T00:00:00+00:00"
    assert room(run, now=DAY) == 40
    run.apply(Trade(id="t", book="firm/a", symbol="A", quantity=60, order="1")).restart()
    with pytest.raises(ConflictError, match="has been filled"):
        reserve(run, "1", "A", 60)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_what_remains_follows_the_amendment_and_cancellation_of_fills_in_any_order(order):
    run = monitor()
    reserve(run, "1", "A", 100)
    fill = {"book": "firm/a", "symbol": "A"}
    messages = [
        Trade(id="t", quantity=90, order="1", **fill),
        Trade(id="u", quantity=9, replaces="t", **fill),
        Trade(id="v", quantity=10, order="1", **fill),
    ]
    for place in order:
        run.apply(messages[place]).restart()
    assert ([row.remaining for row in run.monitor.view().orders(0)], room(run)) == ([81], 0)
    run.apply(CancelTrade(id="c", trade="t"))
    assert ([row.remaining for row in run.monitor.view().orders(0)], room(run)) == ([90], 0)


def test_reserved_hedges_may_not_clear_a_breach_and_open_another_on_the_far_side():
    run = monitor(Limit(book="firm", measure="net", amount=10_000, clear=1))
    assert reserve(run, "0", "A", -400).max_quantity == pytest.approx(-300, rel=1e-5)
    assert reserve(run, "1", "A", -200).allowed
    second = reserve(run, "2", "B", -200)
    assert (second.allowed, second.max_quantity) == (False, pytest.approx(-100, rel=1e-5))


def test_no_leg_of_a_reserved_basket_may_worsen_a_standing_breach():
    run = monitor(Limit(book="firm", measure="net", amount=10_000), Limit(book="firm", confidence=0.95, amount=1))
    for quantities, allowed in (((1000, -1020), False), ((-30, -30), True)):
        orders = tuple(Order(book="firm/a", symbol=s, quantity=q) for s, q in zip("AB", quantities, strict=True))
        result = run.monitor.check_order(CheckRequest(orders=orders, reserve=True, id="basket"), 0)
        assert result.allowed == result.figures[0].allowed == allowed


def test_a_reservation_follows_a_split_and_a_new_name():
    run = monitor()
    reserve(run, "1", "C", 60)
    run.apply(day(4, A=100, B=100, C=100), Split(id="s", symbol="C", ratio=2), Rename(id="r", symbol="C", to="D"))
    assert [(row.symbol, row.remaining) for row in run.monitor.view().orders(0)] == [("D", 120)]
    assert room(run) == 40


def test_a_trade_that_waits_for_its_bar_takes_room_once():
    run = monitor().apply(day(4, A=100, B=100))
    reserve(run, "1", "A", 60)
    run.apply(Trade(id="t", book="firm/a", symbol="A", quantity=50, order="1", timestamp=moment("4 16:00:01")))
    assert (run.held("firm/a"), room(run)) == ({"A": 100}, 40)
    run = monitor().apply(Trade(id="t", book="firm/a", symbol="A", quantity=50, timestamp=moment("5 10:00")))
    assert (run.held("firm/a"), room(run)) == ({"A": 100}, 50)


def test_a_drawdown_is_judged_from_the_peak_that_the_latest_ticks_have_set():
    run = monitor(Limit(book="firm", measure="drawdown", amount=500))
    assert check(run, "A", 1).figures[0].before == 0
    run.monitor.apply(day(4, A=104, B=100), ticks(("4 10:01", "A", 103)))
    assert check(run, "A", 10, price=105).figures[0].value == pytest.approx(120)


def assert_closed(result, reason, words):
    assert (result.allowed, result.reason, result.max_quantity) == (False, reason, 0)
    assert words in result.detail


def test_an_unknown_symbol_or_book_is_denied():
    gone = Instrument(symbol="C", type="future", expiry=date(2024, 2, 1))
    run = monitor(instruments=[gone, Instrument(symbol="NEW")])
    assert_closed(check(run, "AA", 1), "unknown-symbol", '"AA" has no price. Did you mean "A"?')
    assert_closed(check(run, "NEW", 1), "unknown-symbol", "has no price")
    assert_closed(check(run, "C", 1), "unknown-symbol", "expired")
    assert_closed(check(run, "ESZ24", 1), "unknown-symbol", "has no terms")
    assert_closed(check(run, "A", 1, "frim/a"), "unknown-book", 'Did you mean "firm/a"?')
    assert_closed(check(run, "A", 1, "firm/A/x"), "unknown-book", 'Did you mean "firm/a"?')
    assert_closed(check(run, "A", 1, "firm/*"), "unknown-book", 'There is no book "firm/*"')
    assert len(run.of(AuditEntry, action="denial")) == 7
    strict = monitor(instruments=[Instrument(symbol="A"), Instrument(symbol="B")], strict_instruments=True)
    assert_closed(check(strict, "C", 1), "unknown-symbol", "strict_instruments")


def test_a_stale_price_denies_only_what_rests_on_it():
    limits = [Limit(book=book, measure="net", amount=1e6) for book in ("firm/a", "firm/b")]
    run = monitor(*limits).apply(day(4, A=100, B=100, C=100), ticks(("4 10:06", "A", 100), ("4 10:06:01", "A", 100)))
    assert check(run, "A", 1).allowed
    assert_closed(check(run, "A", 1, "firm/b"), "stale-price", "B has had no price for 5m")
    assert_closed(check(run, "C", 1), "stale-price", "C has had no price for 5m")
    assert check(run.apply(ticks(("4 10:06:02", "C", 100))), "C", 1).allowed
    assert_closed(check(run.apply(ticks(("4 10:06:03", "A", 50))), "C", 1), "stale-price", "A has jumped to 50")


def test_a_limit_that_cannot_be_judged_before_or_after_the_order_denies_it():
    var = Limit(book="firm", confidence=0.95, amount=1e9)
    run = monitor(var).apply(Trade(id="t", book="firm/b", symbol="TYPO", quantity=1))
    assert_closed(check(run, "A", 1), "unjudged", '"TYPO" has no price')
    setup = two_shares(HELD, limits=(var,))
    prices = setup.history.prices.copy()
    prices[:-5, 2] = np.nan
    run = Run(replace(setup, history=History(setup.history.closes, setup.history.symbols, prices)))
    assert check(run, "A", 1).allowed
    assert_closed(check(run, "C", 1), "unjudged", '"C"')
    listed = [Instrument(symbol=symbol, attributes={"sector": "oil"}) for symbol in "AB"]
    run = monitor(Limit(book="firm", measure="gross", slice={"sector": "oil"}, amount=1e9), instruments=listed)
    assert_closed(check(run, "C", 1), "unjudged", '"C" needs its sector')
