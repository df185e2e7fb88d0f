"""What a user who is confined to firm/a can see and do. test_routes.py searches each route's reply for other books."""

import json
import re

import pytest

from streamrisk.model.results import PositionRow, Snapshot, SourceStatus
from streamrisk.web.http.callers import BookScope
from tests.web.monitors import RULE, pages, tick
from tests.web.named_users import OTHER, client, next_event, pushes, token

pytestmark = pytest.mark.xdist_group("users-confinement")

OWN = {"firm/a", "firm/a/sub"}
FOREIGN = re.compile(r'abacus|BBB|parent-net|"firm"')


def trade(id, book="firm/a", **fields):
    return {"type": "trade", "id": id, "book": book, "symbol": "AAA", "quantity": 1, **fields}


@pytest.fixture(scope="module")
def ana(firm):
    ana = client(firm, "ana")
    ana.post("trades", [trade("theirs", OTHER), trade("moved"), trade("moved-2", OTHER, replaces="moved")])
    return ana


@pytest.fixture(scope="module")
def desk(firm, ana):
    return client(firm, "desk")


@pytest.mark.parametrize("route", ["risk", "books", "limits", "positions", "outcomes", "backtest", "worst", "allocate"])
def test_a_list_has_exactly_the_rows_of_the_book_and_its_sub_books(ana, desk, route):
    rows = desk.get(route)
    assert rows == [row for row in ana.get(route) if row["book"] in OWN]
    assert {row["book"] for row in rows} == OWN


@pytest.mark.parametrize("route", ["risk", "positions", "alerts", "allocate", "distribution", "/page/analysis"])
def test_another_book_gets_the_same_answer_as_one_that_does_not_exist(desk, route):
    books = (OTHER, "firm", "firm/abacuz")
    answers = [desk.ask("GET", f"{route}?book={book}") for book in books]
    texts = {each.body.replace(f'\\"{book}\\"'.encode(), b"") for each, book in zip(answers, books, strict=True)}
    assert len({each.status for each in answers}) == 1
    assert len({re.sub(rb" Did you mean .*\?", b"", text) for text in texts}) == 1
    assert not any(b"abacus" in text for text in texts)


def test_a_hint_names_only_ones_own_books(ana, desk):
    mistakes = [
        ("GET", "allocate?book=firm/a/bacus", None),
        ("GET", "allocate?book=firm/a/" + "z" * 40, None),
        ("POST", "whatif", {"book": "firm/a", "symbol": "BBBB", "quantity": 1}),
        ("POST", "limits", {"book": "firm/a/bacus", "amount": 1}),
        ("POST", "comments", {"book": "firm/a/bacus", "date": "2024-06-28"}),
    ]
    assert all(re.search(r"abacus|\bBBB\b", ana.refusal(*each)) for each in mistakes)
    assert not any(re.search(r"abacus|\bBBB\b", desk.refusal(*each)) for each in mistakes)
    assert 'Did you mean "firm/a/sub"?' in desk.refusal("GET", "allocate?book=firm/a/sob")


def test_a_whatif_leaves_out_the_parent_and_the_cuts_that_end_its_breach(ana, desk):
    proposed = {"book": "firm/a", "symbol": "AAA", "quantity": 500}
    assert {cut["limit_book"] for cut in ana.post("whatif", proposed)["cuts"]} == {"firm", "firm/a"}
    result = desk.post("whatif", proposed)
    assert [cut["limit_book"] for cut in result["cuts"]] == ["firm/a"]
    assert {row["book"] for rows in result.values() for row in rows} == {"firm/a"}
    desk.refusal("POST", "whatif", [proposed, proposed | {"book": OTHER}], status=403)


def test_instruments_are_those_that_the_books_hold(desk):
    assert [row["symbol"] for row in desk.get("instruments")] == ["AAA"]


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_cursors_count_only_ones_own_rows(desk, order):
    whole = desk.get(f"outcomes?order={order}")
    assert [row for page in pages(desk, f"outcomes?order={order}&limit=70") for row in page] == whole
    cursor = desk.ask("GET", f"outcomes?order={order}&limit=70").headers["X-Next-Cursor"]
    assert int(cursor) == (70 if order == "oldest" else len(whole) - 69)
    assert desk.ask("GET", f"outcomes?order={order}&limit={len(whole)}").headers["Link"] is None


def test_polling_a_log_does_not_show_that_another_book_was_busy(ana, desk):
    before = desk.ask("GET", "audit").headers["X-Last-Cursor"]
    ana.post("comments", {"book": OTHER, "date": "2024-06-28", "comment": "theirs"})
    assert desk.ask("GET", f"audit?cursor={before}").headers["X-Last-Cursor"] == before
    ana.post("comments", {"book": "firm/a", "date": "2024-06-28", "comment": "ours"})
    assert [row["comment"] for row in desk.get(f"audit?cursor={before}")] == ["ours"]
    assert "cursor" in desk.refusal("GET", "audit?cursor=x")


REFUSED = {
    "a mixed batch": [trade("mixed-1"), trade("mixed-2", OTHER)],
    "the parent": trade("parent", "firm"),
    "the default book": {"type": "trade", "id": "default", "symbol": "AAA", "quantity": 1},
    "a snapshot": {"type": "positions", "id": "snapshot", "book": OTHER, "positions": {}},
    "a cancel": {"type": "cancel", "id": "cancel", "trade": "theirs"},
    "a cancel ahead of its trade": {"type": "cancel", "id": "early", "trade": "to-come"},
    "a cancel of a trade that has moved away": {"type": "cancel", "id": "late", "trade": "moved"},
    "an amendment": trade("amendment", replaces="theirs"),
    "a cancel behind a trade of the same id": [trade("theirs"), {"type": "cancel", "id": "c", "trade": "theirs"}],
    "a split": {"type": "split", "id": "split", "symbol": "AAA", "ratio": 2},
    "a glob that reaches further": {"type": "set-limit", "book": "firm/a*", "amount": 1},
    "another's rule by its name": {"type": "set-limit", "book": "firm/a", "amount": 1, "name": "abacus-net"},
    "a shared rule by its name": {"type": "set-limit", "book": "firm/a", "amount": 1, "name": "gross"},
    "the removal of a shared rule": {"type": "remove-limit", "rule": "gross"},
    "a raise": {"type": "raise-limit", "rule": "gross", "book": OTHER, "amount": 2e6, "duration": "1h"},
    "a comment": {"type": "comment", "book": "firm", "date": "2024-06-28"},
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_write_that_reaches_another_book_changes_nothing(ana, desk, case):
    before = [ana.get(route) for route in ("trades", "audit", "positions")]
    desk.refusal("POST", "events", REFUSED[case], status=403)
    assert [ana.get(route) for route in ("trades", "audit", "positions")] == before


def test_another_books_rule_trade_or_alert_gets_the_same_answer_as_an_unknown_one(ana, desk):
    [breach] = ana.get("limits?rule=abacus-net")
    raised = {"book": "firm/a", "amount": 1, "duration": "1h"}
    for route, key, real, more in [
        ("limits/remove", "rule", "abacus-net", {}),
        ("limits/raise", "rule", "abacus-net", raised),
        ("trades/cancel", "trade", "theirs", {"id": "c"}),
        ("acknowledge", "alert", breach["alert"], {}),
    ]:
        theirs, unknown = (desk.refusal("POST", route, {key: name} | more, status=403) for name in (real, "unknown"))
        assert theirs.replace(real, "unknown") == unknown


def test_a_conflict_says_only_that_the_id_is_taken(desk):
    assert not FOREIGN.search(desk.refusal("POST", "trades", trade("theirs"), status=409))


def test_users_do_not_share_idempotency_keys(ana, desk):
    sent = {"book": "firm/a", "symbol": "AAA", "quantity": 0}
    ids = [each.post("trades", sent, {"Idempotency-Key": "1"})["ids"] for each in (ana, desk, desk)]
    assert ids[0] != ids[1] == ids[2]


def test_a_desk_manages_what_is_its_own(desk):
    desk.post("events", [trade("own"), trade("own-2", "firm/a/sub", replaces="own")])
    desk.post("trades/cancel", {"id": "own-3", "trade": "own-2"})
    assert [row["status"] for row in desk.get("trades?id=own&id=own-2")] == ["amended", "cancelled"]
    desk.post("limits", {"book": "firm/a/*", "measure": "net", "amount": 1, "name": "subs"})
    desk.post("acknowledge", {"alert": desk.get("limits?rule=subs")[0]["alert"]})
    desk.post("limits/raise", {"rule": "gross", "book": "firm/a", "amount": 2e6, "duration": "1h"})
    desk.post("limits/remove", {"rule": "subs"})
    actions = [row["action"] for row in desk.get("audit?user=desk")]
    assert actions == ["set-limit", "acknowledge", "raise-limit", "remove-limit"]


def test_an_open_stream_never_shows_another_book_or_its_stale_symbol(firm, ana):
    as_desk, as_ana = ({"Authorization": f"Bearer {token(name)}"} for name in ("desk", "ana"))
    with pushes(firm, as_desk, f"?book={OTHER}") as own, pushes(firm, as_ana) as whole:
        boards = [next_event(own, "board")]
        assert next_event(own, "book") is None
        ticks = [
            tick(100, symbol="BBB"),
            *(tick(100, f"2024-07-01T14:{n // 2:02}:{n % 2 * 30:02}Z") for n in range(16)),
        ]
        ana.post("ticks", [*ticks, tick(119, "2024-07-01T14:08:00Z")])
        while (RULE, "breach") not in {(row.get("rule"), row["state"]) for row in boards[-1]["alerts"]}:
            boards.append(next_event(own, "board"))
        while (stale := next_event(whole, "board")["stale"]["first"]) == []:
            pass
    assert stale == ["BBB"]
    assert {row["book"] for row in boards[-1]["books"]} == OWN
    assert FOREIGN.findall(json.dumps(boards)) == []


def test_a_masked_row_keeps_only_the_named_fields():
    rows = [PositionRow("firm/a", "AAA", 1), PositionRow("firm", "AAA", 2)]
    masked = BookScope(("firm/a",)).masked(rows, keep=["book"])
    assert masked == [rows[0], {"book": "firm", "symbol": None, "quantity": None}]


def test_a_scopes_part_of_a_snapshot_names_no_symbol_of_the_feed():
    fields = dict.fromkeys(Snapshot.__struct_fields__, ())
    feed = {"stale": ("BBB",), "held_back": ("BBB",), "sources": {"venue": SourceStatus({"unserved": "BBB"})}}
    assert "BBB" not in repr(BookScope(("firm/a",)).part_of(Snapshot(**fields | feed)))
