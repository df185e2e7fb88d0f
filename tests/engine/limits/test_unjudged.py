"""A limit never goes blind."""

import pytest

from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataAlert, LimitAlert
from streamrisk.model.symbols import looks_like_contract
from tests.engine.worlds import Run, day, ticks, two_shares

FIRM = (("firm/a", "A", 100), ("firm/b", "B", 100))
LIMITS = (Limit(book="firm", confidence=0.95, amount=5000), Limit(book="firm", measure="gross", amount=50_000))


def trade(id, symbol, quantity, book="firm/a", **more):
    return e.Trade(id=id, book=book, symbol=symbol, quantity=quantity, **more)


def states(run):
    return [(status.state, status.unjudged) for status in run.snapshot().limits]


def test_a_mistyped_symbol_does_not_hide_a_breach_in_another_book():
    run = Run(two_shares(FIRM, limits=LIMITS)).apply(day(4, A=100), trade("typo", "AX", 1)).restart()
    assert (states(run), run.of(DataAlert, problem="no-history")[0].symbol) == ([("ok", True)] * 2, "AX")
    assert [(alert.book, alert.state) for alert in run.of(DataAlert, problem="limit-unjudged")] == [
        ("firm", "warning")
    ] * 2
    run.apply(trade("large", "B", 1e6, "firm/b"))
    assert [(alert.state, alert.partial) for alert in run.of(LimitAlert)] == [("breach", True)] * 2
    assert run.snapshot().limits[1].partial_value == pytest.approx(100_020_000)

    # What can be valued may raise the state, but never lowers it.
    assert states(run.apply(trade("back", "B", -1e6, "firm/b")).restart()) == [("breach", True)] * 2
    assert states(run.apply(e.CancelTrade(id="c", trade="typo"))) == [("ok", False)] * 2
    assert len(run.of(DataAlert, problem="limit-unjudged", state="resolved")) == 2


def test_a_tick_takes_a_partial_figure_into_breach():
    run = Run(two_shares(FIRM, limits=(Limit(book="firm", measure="gross", amount=20_500, warn=1),)))
    run.apply(trade("typo", "AX", 1), ticks(("4 10:00", "A", 104), ("4 10:01", "A", 106), ("4 10:02", "A", 100)))
    assert [(alert.state, alert.price, alert.partial) for alert in run.of(LimitAlert)] == [("breach", 106, True)]


def test_a_trades_price_is_the_first_mark_of_a_symbol_that_has_none():
    run = Run(two_shares(FIRM, limits=LIMITS)).apply(trade("t", "NEW", 1000, price=40)).restart()
    assert (states(run), run.book("firm").gross) == ([("ok", True), ("breach", False)], 60_000)


def test_a_limit_on_a_share_of_value_is_in_breach_while_the_value_is_not_positive():
    limits = (Limit(book="a", confidence=0.95, unit="share", amount=0.5),)
    setup = two_shares(
        [("a", "A", 1000), ("a", "USD", -90_000)], instruments=[Instrument(symbol="USD", type="cash")], limits=limits
    )
    run = Run(setup).apply(day(4, A=88), ticks(("4 10:01", "A", 85))).restart()
    assert [(alert.state, alert.value, alert.price) for alert in run.of(LimitAlert)] == [("breach", None, 88)]
    assert states(run.apply(trade("sale", "A", -1000, "a"))) == [("ok", False)]


def test_a_roll_into_a_future_without_terms_raises_an_alert_and_is_rejected_if_the_list_is_strict():
    roll = trade("roll", "ESM4", 2, "a", price=5000)
    assert Run(two_shares()).apply(roll).of(DataAlert, problem="unlisted-contract")[0].symbol == "ESM4"
    strict = Run(two_shares(instruments=[Instrument(symbol=symbol) for symbol in "AB"], strict_instruments=True))
    assert "strict_instruments" in strict.monitor.refusal(roll).message
    assert strict.apply(e.DefineInstrument(id="i", instrument=Instrument(symbol="ESM4"))).monitor.refusal(roll) is None


def test_contracts_are_told_from_shares_by_their_spelling():
    contracts = ("ESZ4", "CLF25", "6EH2025", "AAPL  240621C00190000", "BTC-27DEC24-60000-C", "ES=F", "BTC-PERP")
    shares = ("AAPL", "BRK.B", "7203.T", "VOD.L", "BTC-USD", "EURUSD", "SAP", "MMM", "0700.HK")
    assert [symbol for symbol in (*contracts, *shares) if looks_like_contract(symbol)] == list(contracts)
