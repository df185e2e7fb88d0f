import numpy as np
import pytest

from streamrisk.model import events as e
from streamrisk.model.limits import Limit, Stress
from streamrisk.model.records import AuditEntry, DataAlert, DeadLetter, LimitAlert
from streamrisk.model.times import HOUR, MINUTE
from tests.engine.worlds import Run, make_setup, moment, ticks, two_shares, walk

# Of 20 returns the worst is exactly −50%, so at 95% the VaR of two shares is their price.
HALVING = {"A": [200.0] + [100.0] * 20}
RULE = "a:var:historical:0.95"


def halving(amount, **fields):
    limit = Limit(book="a", confidence=0.95, amount=amount, **fields)
    return Run(make_setup(HALVING, [("a", "A", 2)], risk={"window": 20}, limits=(limit,)))


def prices(*levels):
    return ticks(*((f"4 10:00:{second:02}", "A", level) for second, level in enumerate(levels)))


def states(run):
    return [(alert.state, alert.value) for alert in run.of(LimitAlert)]


def test_breach_that_lasts_one_tick_names_that_tick():
    run = halving(115).apply(prices(100, 101, 116, 100, 101))
    breach, resolved = run.of(LimitAlert)
    assert (breach.state, breach.symbol, breach.price, breach.value) == ("breach", "A", 116, 116)
    assert breach.timestamp == "2024-03-04T10:00:02+00:00"
    assert (resolved.state, resolved.timestamp) == ("resolved", "2024-03-04T10:00:03+00:00")


def test_thresholds_are_strict_both_ways():
    run = halving(128, warn=0.875, clear=0.9375)
    run.apply(prices(112, 112.5, 128, 128.5, 120, 119.5, 105, 104.5))
    assert states(run) == [("warning", 112.5), ("breach", 128.5), ("warning", 119.5), ("resolved", 104.5)]


def test_first_start_is_judged_at_the_last_close_and_a_restart_is_silent():
    (alert,) = halving(50).restart().of(LimitAlert)
    assert (alert.state, alert.symbol, alert.cause, alert.timestamp) == (
        "breach",
        None,
        "start",
        "2024-03-01T16:00:00+00:00",
    )


def test_breach_by_a_trade_names_it_and_its_contributors():
    trade = e.Trade(id="t7", timestamp=moment("4 11:00"), book="a/sub", symbol="A", quantity=1)
    (alert,) = halving(120).apply(trade).of(LimitAlert)
    assert (alert.cause, alert.cause_id, alert.symbol, alert.value) == ("trade", "t7", "A", 150)
    assert [(share.symbol, share.amount) for share in alert.contributors] == [("A", 150)]


def test_a_huge_trade_and_its_reversal_leave_no_trace():
    run = halving(100.000001, warn=1).apply(prices(100.0000001))
    for number, quantity in enumerate((1e14, -1e14)):
        run.apply(e.Trade(id=str(number), book="a", symbol="A", quantity=quantity))
    assert run.apply(ticks(("4 11:00", "A", 90), ("4 11:01", "A", 100.000002))).of(LimitAlert)[-1].value == 100.000002


def test_an_unavailable_figure_clears_no_breach_and_spares_other_books():
    run = Run(two_shares(limits=(Limit(book="*", confidence=0.95, amount=1),)))
    run.apply(e.Trade(id="1", book="a", symbol="NEW", quantity=5), ticks(("4 10:00", "NEW", 10)))
    a, b = run.snapshot().limits
    assert (a.state, a.value, a.unavailable.reason) == ("breach", None, "no-history")
    assert b.value > 0
    assert run.row("a").value == 10_050
    run.apply(e.Trade(id="2", book="a", symbol="NEW", quantity=-5))
    assert run.snapshot().limits[0].value > 0
    assert [alert.state for alert in run.of(DataAlert, problem="no-history")] == ["warning", "resolved"]
    assert [alert.state for alert in run.of(LimitAlert)] == ["breach", "breach"]


def test_a_trade_in_a_symbol_of_the_history_uses_its_latest_tick():
    run = Run(two_shares()).apply(ticks(("4 10:00", "C", 110)), e.Trade(id="1", book="c", symbol="C", quantity=10))
    closes = run.setup.history.prices[-41:, 2]
    assert run.row("c").var == pytest.approx(-np.sort(closes[1:] / closes[:-1] - 1)[1] * 1100)


def test_a_glob_covers_a_book_that_a_trade_creates():
    run = Run(two_shares(limits=(Limit(book="*", measure="gross", amount=20_000),)))
    (alert,) = run.apply(e.Trade(id="1", book="new", symbol="B", quantity=-201)).of(LimitAlert)
    assert (alert.book, alert.value, alert.method, alert.confidence) == ("new", 20_100, None, None)


def test_loss_counts_a_trade_from_its_own_price():
    run = halving(30, measure="loss").apply(prices(90), e.Trade(id="1", book="a", symbol="A", quantity=3, price=94))
    assert states(run) == [("breach", 2 * 10 + 3 * 4)]
    assert states(run.apply(e.FeedIdled(7 * HOUR)))[-1] == ("resolved", 0)


def test_a_raise_ends_a_breach_until_it_expires():
    run = halving(90).apply(prices(100))
    run.apply(e.RaiseLimit(id="1", rule=RULE, book="a", amount=500, duration="30m", user="ann")).restart()
    assert run.apply(e.FeedIdled(29 * MINUTE)).snapshot().limits[0].limit == 500
    alerts = run.apply(e.FeedIdled(31 * MINUTE)).of(LimitAlert)
    assert [(alert.state, alert.limit) for alert in alerts] == [("breach", 90), ("resolved", 500), ("breach", 90)]
    assert alerts[-1].timestamp == "2024-03-04T10:30:00+00:00"
    actions = [entry.action for entry in run.of(AuditEntry)]
    assert actions == ["settings", "state", "raise-limit", "state", "raise-expired", "state"]


def test_an_acknowledgement_lasts_as_long_as_its_breach():
    run = halving(99, warn=1)
    run.apply(e.Acknowledge(id="1", alert=run.of(LimitAlert)[0].id, user="ann", comment="hedging")).restart()
    status = run.snapshot().limits[0]
    assert (status.acknowledged, status.acknowledged_by, status.comment) == (True, "ann", "hedging")
    assert not run.apply(prices(90, 100)).snapshot().limits[0].acknowledged


def test_a_limit_set_while_running_brings_its_method():
    limit = Limit(book="b", method="parametric", confidence=0.9, amount=1)
    run = Run(two_shares()).apply(e.SetLimit(id="1", limit=limit)).restart()
    assert run.of(LimitAlert)[0].value == pytest.approx(run.snapshot().limits[0].value)
    assert run.apply(e.RemoveLimit(id="2", rule=limit.rule)).of(LimitAlert)[-1].state == "resolved"
    assert {row.method for row in run.snapshot().risk} == {"historical"}


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (e.SetLimit(id="1", limit=Limit(book="aa", confidence=0.95, amount=1)), 'Did you mean "a"'),
        (e.SetLimit(id="1", limit=Limit(book="a", confidence=0.999, amount=1)), "too few observations"),
        (e.SetLimit(id="1", limit=Limit(book="a", measure="stress", scenario="x", amount=1)), r"no [[stress]] entry"),
        (e.RemoveLimit(id="1", rule="a:var"), "There is no limit"),
        (e.RaiseLimit(id="1", rule=RULE, book="b", amount=1, duration="1h"), "does not apply"),
        (e.RaiseLimit(id="1", rule=RULE, book="a", amount=1, until=moment("1 10:00")), "not after"),
        (e.Acknowledge(id="1", alert="none"), "No limit is in"),
        (e.CommentOutcome(id="1", book="a", date="2020-01-01"), "no outcome"),
        (e.Dividend(id="1", symbol="A", amount=150), "Check its unit"),
        (e.Split(id="1", symbol="A", ratio=2, timestamp=moment("1 09:00")), "whether the positions include it"),
    ],
)
def test_an_instruction_that_cannot_be_carried_out_is_set_aside_with_the_reason(message, words):
    run = halving(500)
    before = run.snapshot()
    assert words in run.monitor.refusal(message).message
    (letter,) = run.apply(message).of(DeadLetter)
    assert (letter.reason, letter.id) == ("refused", "1")
    assert (run.snapshot().risk, run.snapshot().limits) == (before.risk, before.limits)


def test_a_view_does_not_change_when_the_monitor_does():
    run = halving(110)
    view, expected = run.monitor.view(), run.snapshot()
    run.apply(prices(115), e.Trade(id="1", book="a", symbol="A", quantity=1), e.FeedIdled(7 * HOUR))
    assert view.snapshot() == expected != run.snapshot()


@pytest.mark.parametrize("removed", [False, True])
def test_a_raise_ends_with_the_limit_that_it_raised(removed):
    run = halving(90).apply(e.RaiseLimit(id="1", rule=RULE, book="a", amount=500, duration="1d"))
    run.apply(
        *[e.RemoveLimit(id="2", rule=RULE)] * removed,
        e.SetLimit(id="3", limit=Limit(book="a", confidence=0.95, amount=80)),
    )
    assert [(status.limit, status.state) for status in run.snapshot().limits] == [(80, "breach")]


def test_a_book_that_is_left_with_only_excluded_positions_keeps_its_breach():
    run = Run(two_shares(risk={"uncovered": "exclude"}, limits=(Limit(book="a", confidence=0.95, amount=100),)))
    run.apply(e.Trade(id="1", book="a", symbol="X", quantity=1), ticks(("4 10:00", "X", 5)))
    run.apply(e.Trade(id="2", book="a", symbol="A", quantity=-100)).restart()
    assert [alert.state for alert in run.of(LimitAlert)] == ["breach"]
    assert run.apply(e.Trade(id="3", book="a", symbol="A", quantity=1)).of(LimitAlert)[-1].state == "resolved"


@pytest.mark.parametrize("seed", range(10))
def test_selling_everything_ends_a_cornish_fisher_breach(seed):
    random, limit = np.random.default_rng(seed), Limit(book="a", method="cornish-fisher", confidence=0.95, amount=1)
    run = Run(
        make_setup(
            {s: walk(random, 401) for s in "AB"},
            [("a", "A", 70), ("a", "B", 30)],
            risk={"window": 400},
            limits=(limit,),
        )
    )
    run.apply(
        ticks(("4 10:00", "A", 101.3), ("4 10:00", "B", 99.1)), e.PositionSnapshot(id="1", book="a", positions={})
    )
    assert run.snapshot().limits[0].state == "ok"


def test_a_propagated_stress_does_not_depend_on_what_other_books_hold():
    stress = (Stress(name="s", shocks={"[BC]": -0.1}, propagate=True),)
    alone = Run(two_shares([("a", "A", 100)], stress=stress)).snapshot().stress[0]
    crowded = Run(two_shares(stress=stress)).apply(e.Trade(id="1", book="b", symbol="NEW", quantity=1))
    assert crowded.snapshot().stress[0] == alone
    assert alone.loss != 0
