from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs, to_builtins

from streamrisk.model import events as e
from streamrisk.model.clock import ClockSettings
from streamrisk.model.errors import InputError
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.records import AuditEntry, DataAlert, DeadLetter, LimitAlert, Outcome
from streamrisk.model.times import DAY, HOUR, MINUTE, SECOND, to_datetime
from tests.engine.desks import desk
from tests.engine.worlds import Run, at, history_of, ticks, two_shares, walk


def leaves(value):
    if isinstance(value, dict | list | tuple):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in leaves(item)]
    return [value]


def assert_same(a, b):
    """To a relative 1e-9: a simulation that is rolled differs from a new one in its last digits."""
    for left, right in zip(leaves(to_builtins(a)), leaves(to_builtins(b)), strict=True):
        assert left == right or left == pytest.approx(right, rel=1e-9, abs=1e-8)


def changed(setup, **settings):
    return replace(setup, settings=structs.replace(setup.settings, **settings))


def dirty_ticks(seed, count=600):
    """With jumps, silences, wrong timestamps, stragglers and prices that are no numbers."""
    random, time, prices, rows = np.random.default_rng(seed), at("4 15:00"), dict.fromkeys("ABCZ", 100.0), []
    for _ in range(count):
        time += int(random.choice([SECOND, 4 * MINUTE, 3 * HOUR, DAY], p=[0.6, 0.35, 0.04, 0.01]))
        symbol = str(random.choice(list(prices)))
        prices[symbol] *= np.exp(random.normal(0, 0.3 if random.random() < 0.02 else 0.01))
        skew = int(random.choice([0, -HOUR, 30 * SECOND, 2 * HOUR, 90 * DAY], p=[0.93, 0.03, 0.02, 0.01, 0.01]))
        rows.append(
            (time + skew, symbol, prices[symbol] * random.choice([1, 100, np.nan, -1], p=[0.94, 0.02, 0.02, 0.02]))
        )
    return e.Ticks.of(rows)


@pytest.mark.parametrize("seed", range(2))
def test_restarts_change_nothing_on_a_desk_with_every_instrument(seed):
    setup, events = desk(seed, horizon=1 + seed)
    calm, crashing = Run(setup).apply(*events), Run(setup)
    for number, event in enumerate(events):
        crashing.apply(event)
        if number % 3 == 0:
            crashing.restart()
    assert calm.of(Outcome)
    assert_same(calm.records, crashing.records)
    assert_same(calm.snapshot(), crashing.snapshot())
    assert calm.stored["window"] == crashing.stored["window"]


@pytest.mark.parametrize("seed", range(4))
def test_restarts_and_batch_sizes_change_nothing_in_a_dirty_feed(seed):
    setup, feed = two_shares(limits=(Limit(book="*", confidence=0.95, amount=330),)), dirty_ticks(seed)
    calm, crashing = Run(setup).apply(feed), Run(setup)
    for start in range(0, len(feed), 2):
        crashing.apply(feed[start : start + 2]).restart()
    for kind in (LimitAlert | DataAlert, Outcome):
        assert calm.of(kind)
        assert calm.of(kind) == crashing.of(kind)
    assert sorted(map(repr, calm.of(DeadLetter))) == sorted(map(repr, crashing.of(DeadLetter)))
    assert calm.stored == crashing.stored
    snapshot = calm.snapshot()
    waiting = len(snapshot.held_back) + len(calm.monitor.state.sequencer.state.parked)
    assert snapshot.ticks + snapshot.ignored + sum(snapshot.rejected.values()) + waiting == len(feed)


@pytest.mark.parametrize("seed", [45, 46, 51])
def test_restarts_change_nothing_among_idle_spells_and_instructions_stamped_ahead(seed):
    setup, feed = two_shares(limits=(Limit(book="*", confidence=0.95, amount=330),)), dirty_ticks(seed, 300)
    random, events = np.random.default_rng(seed), []
    for start in range(0, len(feed), 5):
        events.append(feed[start : start + 5])
        draw, ahead = random.random(), int(random.choice([0, HOUR, DAY]))
        stamp = {"id": str(start), "timestamp": to_datetime(feed.timestamps[start + 4] + ahead)}
        if draw < 0.15:
            events.append(e.FeedIdled(int(random.choice([SECOND, 10 * MINUTE, 5 * HOUR]))))
        elif draw < 0.3:
            book, symbol = str(random.choice(list("abc"))), str(random.choice(list("ABCZ")))
            events.append(e.Trade(book=book, symbol=symbol, quantity=float(random.choice([-100, 100])), **stamp))
        elif draw < 0.33:
            events.append(e.Split(symbol="A", ratio=1.1, **stamp))
    calm, crashing = Run(setup).apply(*events), Run(setup)
    for event in events:
        crashing.apply(event).restart()
    assert calm.of(LimitAlert | DataAlert | Outcome | AuditEntry) == crashing.of(
        LimitAlert | DataAlert | Outcome | AuditEntry
    )


def test_an_unknown_symbol_without_a_price_is_not_parked_where_it_could_not_be_stored():
    run = Run(two_shares()).apply(ticks(("4 10:00", "A", 101), ("5 10:00", "Z", np.nan))).restart()
    assert (run.snapshot().ignored, run.row("a").value) == (1, 10_100)


def test_a_commit_writes_what_changed():
    run = Run(two_shares()).apply(ticks(("4 10:00", "A", 101)))
    assert set(run.writes) == {"prices", "feed"}
    oldest = min(run.stored["closes"])
    run.apply(e.FeedIdled(7 * HOUR))
    assert {close: row is None for close, row in run.writes["closes"].items()} == {
        oldest: True,
        str(at("4 16:00")): False,
    }
    assert run.apply().writes == {}


def test_only_a_book_whose_rows_changed_follows_the_positions_file():
    trades = [e.Trade(id=book, book=book, symbol="C", quantity=7) for book in "ab"]
    run = Run(two_shares()).apply(*trades, ticks(("4 10:00", "B", 110)))
    run.restart(two_shares([("a", "A", 100), ("b", "B", 30)]))
    assert {row.book: (row.value, row.loss) for row in run.snapshot().books} == {"a": (10_700, 0), "b": (3_300, -1000)}
    assert [entry.book for entry in run.of(AuditEntry, action="settings")] == ["b"]
    assert run.apply(e.FeedIdled(7 * HOUR)).of(Outcome, book="b")[0].pnl == 1000


def test_a_book_that_leaves_the_file_is_emptied_and_then_goes():
    run = Run(two_shares(limits=(Limit(book="*", confidence=0.95, amount=1),))).apply(ticks(("4 10:00", "A", 101)))
    run.restart(two_shares([("a", "A", 100)], limits=(Limit(book="*", confidence=0.95, amount=1),)))
    assert [alert.state for alert in run.of(LimitAlert, book="b")] == ["breach", "resolved"]
    assert run.apply(e.FeedIdled(7 * HOUR)).monitor.view().book_names == ("a",)
    assert run.restart().monitor.view().book_names == ("a",)


def test_a_limit_set_while_running_stays_until_the_file_changes_it():
    setup = two_shares(limits=(Limit(book="a", confidence=0.95, amount=1000),))
    run = Run(setup).apply(e.SetLimit(id="1", limit=Limit(book="a", confidence=0.95, amount=2000)))
    assert run.restart().snapshot().limits[0].limit == 2000
    assert (
        run.restart(changed(setup, limits=(Limit(book="a", confidence=0.95, amount=1),))).snapshot().limits[0].limit
        == 1
    )
    assert run.restart(changed(setup, limits=())).snapshot().limits == ()
    assert [alert.state for alert in run.of(LimitAlert)] == ["breach", "resolved"]


def test_a_longer_window_and_a_new_symbol_are_filled_from_the_history():
    setup = two_shares()
    run = Run(setup).apply(ticks(("4 10:00", "A", 101)))
    prices = dict(zip("ABC", setup.history.prices.T, strict=True)) | {"D": walk(np.random.default_rng(5), 61)}
    longer = changed(setup, risk=structs.replace(setup.settings.risk, window=55))
    longer = replace(longer, history=history_of(prices), positions=(*setup.positions, Position("d", "D", 5.0)))
    fresh = Run(longer).apply(ticks(("4 10:00", "A", 101)))
    assert run.restart(longer).snapshot().risk == fresh.snapshot().risk
    assert run.restart(replace(longer, history=setup.history)).snapshot().risk == fresh.snapshot().risk


@pytest.mark.parametrize(
    "change", [{"currency": "EUR"}, {"clock": ClockSettings(bar="1h")}, {"clock": ClockSettings(close="17:00")}]
)
def test_another_currency_bar_or_close_is_refused(change):
    run = Run(two_shares())
    with pytest.raises(InputError, match="start a new store"):
        run.restart(changed(run.setup, **change))


def test_an_instruction_is_applied_once_across_a_restart():
    trade = e.Trade(id="1", book="a", symbol="A", quantity=50)
    assert Run(two_shares()).apply(trade, trade).restart().apply(trade).row("a").value == 15_000


def test_shards_together_give_the_record_of_one_monitor():
    setup, events = desk(1)
    whole = Run(setup).apply(*events)
    shards = [
        Run(setup, owns=lambda book, own=own: (book in ("firm", "new")) == own).apply(*events) for own in (True, False)
    ]
    for kind in (LimitAlert, Outcome):
        by_book = sorted((record for shard in shards for record in shard.of(kind)), key=lambda record: record.book)
        assert_same(sorted(whole.of(kind), key=lambda record: record.book), by_book)
    assert Run(setup, owns=lambda book: False).apply(*events).snapshot().risk == ()


def test_a_history_that_is_added_while_warming_up_keeps_the_live_prices():
    setup = two_shares([("a", "C", 100), ("b", "B", 100)])
    feed = ticks(("4 10:00", "C", 110), ("4 10:00", "B", 90))
    run = Run(replace(setup, history=History())).apply(feed).restart(setup).restart().apply(e.FeedIdled(7 * HOUR))
    fresh = Run(setup).apply(feed, e.FeedIdled(7 * HOUR))
    assert (run.snapshot().risk, run.of(Outcome)) == (fresh.snapshot().risk, fresh.of(Outcome))
