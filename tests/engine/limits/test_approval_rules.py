"""Which decisions wait for a second user, however they reach the engine."""

from dataclasses import replace as replace_field
from zoneinfo import ZoneInfo

import msgspec
import pytest
from msgspec.structs import replace

from streamrisk.engine.instructions import approvals
from streamrisk.model.approvals import loosens
from streamrisk.model.connections import ServerSettings
from streamrisk.model.events import ApproveChange, Decision, RaiseLimit, RemoveLimit, Sender, SetLimit, Trade
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, DeadLetter
from streamrisk.model.users import User
from streamrisk.service.sources.stdin import _decode
from tests.engine.worlds import Run, day, moment, two_shares

LIMIT = Limit(book="*", measure="gross", amount=50_000, name="gross")
USERS = tuple(User(name=name, roles=("manage-limits",), token_env=name.upper()) for name in ("ana", "bob"))
ANA, BOB = Sender("ana", needs_approval=True), Sender("bob", needs_approval=True)


@pytest.fixture
def run():
    setup = two_shares(limits=(LIMIT,), users=USERS, server=ServerSettings(require_approval=True))
    return Run(setup).apply(day(4, A=100, B=100))


def raised(id, amount, **end):
    return RaiseLimit(id=id, rule="gross", book="a", amount=amount, sender=ANA, **end or {"duration": "2h"})


def approval(run, sender=BOB):
    [row] = run.snapshot().approvals
    return ApproveChange(id=f"approve-{row.id}", request=row.id, request_book=row.book, sender=sender)


def amount(run):
    return run.snapshot().limits[0].limit


@pytest.mark.parametrize(
    ("change", "is_looser"),
    [
        ({}, False),
        ({"amount": 49_999, "warn": 0.5, "clear": 0.5}, False),
        ({"amount": 50_001}, True),
        ({"amount": 49_999, "warn": 0.95}, True),
        ({"amount": 1, "warn": 0.95}, False),
        ({"amount": 49_999, "clear": 0.99}, True),
        ({"amount": 1, "book": "a"}, True),
        ({"amount": 1, "measure": "net"}, True),
        ({"amount": 1, "unit": "share"}, True),
    ],
)
def test_a_change_loosens_unless_it_only_lowers_thresholds(change, is_looser):
    assert loosens(LIMIT, replace(LIMIT, **change)) == is_looser


def test_a_new_limit_applies_at_once(run):
    run.apply(SetLimit(id="new", limit=Limit(book="a", measure="net", amount=1e9), sender=ANA))
    assert (len(run.snapshot().limits), run.snapshot().approvals) == (3, ())


def test_an_unknown_kind_of_decision_waits(run):
    class Reset(Decision, frozen=True, kw_only=True, tag="reset"):
        book: str

    assert approvals.must_wait(run.monitor.state, Reset(id="reset", book="a", sender=ANA))


def test_a_standing_raise_can_be_cut_at_once_but_not_lengthened_or_taken_below_the_limit(run):
    run.apply(raised("first", 90_000)).apply(approval(run))
    run.apply(raised("cut", 60_000, duration="1h"), raised("longer", 55_000), raised("below", 10_000))
    assert (amount(run), [row.cause_id for row in run.snapshot().approvals]) == (60_000, ["longer"])
    assert [letter.id for letter in run.of(DeadLetter)] == ["below"]


def test_a_raise_whose_time_has_passed_cannot_be_approved(run):
    run.apply(raised("short", 90_000, until=moment("4 11:00")), day(5, A=100, B=100)).apply(approval(run))
    assert amount(run) == 50_000
    assert "until is not after" in run.of(DeadLetter)[0].detail


def test_a_message_from_a_topic_waits_too_and_its_name_is_marked(run):
    run.apply(RemoveLimit(id="topic", rule="gross", user="Bob"))
    assert [entry.user for entry in run.of(AuditEntry, action="approval-request")] == ["Bob (unverified)"]
    assert "second user" in str(run.monitor.refusal(approval(run)))
    assert run.apply(approval(run, ANA)).snapshot().limits == ()


def test_standard_input_cannot_approve(run):
    line = msgspec.json.encode(approval(run.apply(raised("asked", 90_000))))
    events, _ = _decode(None, ZoneInfo("UTC"), [line])
    assert amount(run.apply(*events)) == 50_000
    assert "signed in" in run.of(DeadLetter)[0].detail


def test_a_rebuild_without_the_setting_does_not_apply_what_was_never_approved(run):
    setup = replace_field(run.setup, settings=replace(run.setup.settings, server=ServerSettings()))
    assert amount(Run(setup).apply(day(4, A=100, B=100), raised("asked", 90_000))) == 50_000


def test_a_trade_cannot_lift_a_limit_by_opening_a_book_that_is_named_like_its_glob(run):
    run.apply(*(Trade(id=book, book=book, symbol="A", quantity=1) for book in ("*/x", "c")))
    assert [letter.id for letter in run.of(DeadLetter)] == ["*/x"]
    assert [row.book for row in run.snapshot().limits] == ["a", "b", "c"]


def test_the_number_of_requests_is_bounded(run, monkeypatch):
    monkeypatch.setattr(approvals, "MAX_PENDING_CHANGES", 2)
    run.apply(*(raised(str(number), 90_000) for number in range(3)))
    assert (len(run.snapshot().approvals), [letter.id for letter in run.of(DeadLetter)]) == (2, ["2"])


def test_without_users_an_instructions_encoding_has_no_trace_of_them():
    assert b"sender" not in msgspec.json.encode(Trade(id="T", book="a", symbol="A", quantity=1))
