"""A loosening waits for a second user. tests/engine/limits/test_approval_rules.py has the rules in detail."""

import pytest
from msgspec import to_builtins
from msgspec.structs import replace

from tests.web.named_users import LIMITS, OTHER, client

pytestmark = pytest.mark.xdist_group("users-approvals")

GROSS = to_builtins(LIMITS[1])
RAISE = {"rule": "gross", "book": "firm/a", "amount": 3e6, "duration": "2h"}


def request(user, route, body):
    answer = user.ask("POST", route, body)
    assert answer.status == 202, answer.body
    [id] = answer.json["pending"]
    return {"request": id}


def amount(user, book="firm/a"):
    return next((row["limit"] for row in user.get(f"limits?rule=gross&book={book}")), None)


def test_a_loosening_outlasts_a_restart_and_is_audited_with_both_names(start_firm):
    ana = client(start_firm(require_approval=True), "ana")
    asked = request(ana, "limits", GROSS | {"amount": 2e6, "user": "bob", "comment": "New mandate"})
    assert "second user" in ana.refusal("POST", "approvals/approve", asked | {"user": "bob"})
    assert amount(ana) == 1e6

    bob = client(start_firm(require_approval=True), "bob")
    [row] = bob.get("approvals")
    assert (row["user"], row["detail"]) == ("ana", "change amount from 1,000,000 to 2,000,000")
    for _ in range(2):
        bob.post("approvals/approve", asked | {"id": "once", "comment": "Agreed"})
    assert (amount(bob), bob.get("approvals")) == (2e6, [])
    assert "No request" in bob.refusal("POST", "approvals/approve", asked)
    entries = bob.get("audit?rule=gross&user=ana&user=bob")
    assert [(each["action"], each["user"], each["comment"]) for each in entries] == [
        ("approval-request", "ana", "New mandate"),
        ("approve", "bob", "Agreed"),
        ("set-limit", "ana", "New mandate"),
    ]
    assert entries[1]["detail"].endswith("requested by ana and approved by bob")


def test_a_request_is_rejected_withdrawn_or_overtaken_by_a_tightening(start_firm):
    monitor = start_firm(require_approval=True)
    ana, bob = client(monitor, "ana"), client(monitor, "bob")
    removal, first, second = (
        request(ana, *each) for each in [("limits/remove", {"rule": "gross"})] + [("limits/raise", RAISE)] * 2
    )
    assert "Only ana" in bob.refusal("POST", "approvals/withdraw", first)
    ana.post("approvals/withdraw", first)
    bob.post("approvals/reject", second)
    assert bob.post("limits", GROSS | {"amount": 5e5})["pending"] == []
    assert [(row["id"], row["outdated"]) for row in bob.get("approvals")] == [(removal["request"], True)]
    assert "has changed since" in bob.refusal("POST", "approvals/approve", removal)
    assert amount(bob) == 5e5
    assert [each["user"] for each in bob.get("audit?action=withdraw&action=reject")] == ["ana", "bob"]


def test_an_approver_needs_all_the_books_of_the_change(start_firm):
    monitor = start_firm(require_approval=True)
    ana, desk, head = (client(monitor, name) for name in ("ana", "desk", "desk-head"))
    shared, theirs = (
        request(ana, "limits/remove", {"rule": "gross"}),
        request(ana, "limits/raise", RAISE | {"book": OTHER}),
    )
    own = request(desk, "limits/raise", RAISE)
    assert [row["id"] for row in head.get("approvals")] == [own["request"]]
    for asked in (shared, theirs):
        for verb in ("approve", "reject"):
            assert "No request" in head.refusal("POST", f"approvals/{verb}", asked)
    head.post("approvals/approve", own)
    assert (amount(ana), amount(ana, OTHER)) == (3e6, 1e6)
    assert [each["action"] for each in desk.get("audit?user=desk&user=desk-head")] == [
        "approval-request",
        "approve",
        "raise-limit",
    ]


def test_no_other_route_gets_round_the_approval(start_firm):
    ana = client(start_firm(require_approval=True), "ana")
    asked = request(ana, "events", {"type": "remove-limit", "rule": "gross"})
    report = ana.post("load", {"instructions": [{"type": "raise-limit", "id": "R", **RAISE}]})
    assert [each["action"] for each in report["changes"]] == ["approval-request"]
    ana.refusal("POST", "load", {"instructions": [{"type": "approve", "id": "A", **asked}]})
    assert "needs approval" in ana.refusal("POST", "load", {"files": {"id": "F", "limits": []}})
    assert amount(ana) == 1e6
    tighter = [to_builtins(replace(limit, amount=limit.amount / 2)) for limit in LIMITS]
    ana.post("load", {"files": {"id": "G", "limits": tighter, "by_hand": True}})
    assert (amount(ana), ana.get("alerts?problem=unapproved")) == (5e5, [])

    ana = client(start_firm(require_approval=True, limits=LIMITS[:1]), "ana")
    assert amount(ana) is None
    assert '"gross"' in ana.get("alerts?problem=unapproved")[0]["message"]
