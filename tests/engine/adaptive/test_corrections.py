"""Sub-bars through splits, restatements, gaps, new symbols and shards."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from streamrisk.engine.offline.assess import assess
from streamrisk.model.events import (
    Dividend,
    FeedEnded,
    FeedIdled,
    LoadFiles,
    OfficialCloses,
    Rename,
    Split,
    Ticks,
    Trade,
)
from streamrisk.model.file_contents import PriceTable
from streamrisk.model.history import History
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.model.times import HOUR
from tests.engine.adaptive.markets import QUIET, RISK, figures, hourly_walks, rows, setup_of
from tests.engine.worlds import FRIDAY, Run, make_setup, moment, ticks

POSITIONS = [("long", "A", 100), ("mixed", "A", 100), ("mixed", "B", -60)]
WALKS = hourly_walks(5, 164, (0.2, 0.5))
PAST, DAYS = WALKS[:-3], WALKS[-3:]
TUESDAY = FRIDAY.replace(day=5)


def start(walks=PAST, **options):
    return Run(setup_of(walks, POSITIONS, positions_as_of="close", **options))


def undisturbed(hours):
    return figures(start().apply(*(rows(4 + day, DAYS[day][: hours - 7 * day]) for day in range(hours // 7 + 1))))


@pytest.mark.parametrize("sent_after", [0, 5, 9, 16], ids=["in advance", "late", "after its close", "days later"])
@pytest.mark.parametrize("hour", [0, 3], ids=["at the open", "at noon"])
def test_a_split_changes_no_figure_whenever_it_is_reported(sent_after, hour):
    traded, run = DAYS.reshape(21, 3).copy(), start()
    traded[hour:, 0] /= 1.15
    split = Split(id="s", symbol="A", ratio=1.15, timestamp=moment(f"4 {9 + hour:02}:30"))
    quotes = Ticks.of(row for day in range(3) for row in _quotes(rows(4 + day, traded[7 * day : 7 * day + 7])))
    run.apply(quotes[: 3 * sent_after], split, quotes[3 * sent_after : 3 * 19])
    assert figures(run) == approx(undisturbed(19), 1e-9)
    assert figures(run.restart()) == approx(undisturbed(19), 1e-9)


def _quotes(batch):
    return zip(batch.timestamps.tolist(), np.array(batch.symbols)[batch.codes], batch.prices.tolist(), strict=True)


def test_a_dividend_is_no_move():
    run = start().apply(ticks(("4 09:40", "A", PAST[-1, -1, 0]), ("4 11:10", "B", PAST[-1, -1, 1])))
    usual = run.book("long").volatility_ratio
    run.apply(Dividend(id="d", symbol="A", amount=8), ticks(("4 12:10", "A", PAST[-1, -1, 0] - 8)))
    assert run.book("long").volatility_ratio == approx(usual, 1e-9)


def test_a_renamed_symbol_keeps_its_sub_bars():
    run = start().apply(rows(4, DAYS[0]), rows(5, DAYS[1][:4]))
    before = figures(run)
    assert figures(run.apply(Rename(id="r", symbol="A", to="Z"))) == approx(before, 1e-9)


@pytest.mark.parametrize("spoilt", [slice(6, 7), slice(7)], ids=["the last tick", "the whole day"])
def test_a_restated_close_mends_its_sub_bars(spoilt):
    days = DAYS.copy()
    days[0, spoilt, 0] *= 1.1
    run = start().apply(rows(4, days[0]), rows(5, days[1]), rows(6, days[2][:5]))
    assert figures(run) != approx(undisturbed(19), 0.1)
    run.apply(OfficialCloses(id="c", symbol="A", closes={"2024-03-04": DAYS[0, -1, 0].item()}, restate=True))
    assert figures(run) == approx(undisturbed(19), 1e-9)


def test_an_official_close_mends_a_day_of_ticks_in_other_units():
    official = OfficialCloses(id="c", symbol="A", closes={"2024-03-04": DAYS[0, -1, 0].item()})
    run = start().apply(rows(4, DAYS[0] * [1.1, 1, 1]), official, rows(5, DAYS[1]), rows(6, DAYS[2][:5]))
    assert figures(run) == approx(undisturbed(19), 1e-9)


def test_the_move_across_a_gap_is_no_shock():
    run = start()
    usual, prices = run.book("long").volatility_ratio, PAST[-1, -1] * 0.85
    run.apply(rows(6, [prices] * 3))
    assert run.book("long").volatility_ratio == approx(usual, 1e-9)
    assert run.apply(FeedIdled(9 * HOUR)).book("long").volatility_ratio == approx(usual, 1e-9)


@pytest.mark.parametrize("was_hourly", [True, False])
def test_a_longer_hourly_history_at_a_restart_brings_its_sub_bars(was_hourly):
    longer = setup_of(WALKS[:-1], POSITIONS, last=TUESDAY)
    run = Run(setup_of(PAST, POSITIONS, hourly=was_hourly)).restart(longer)
    assert figures(run) == approx(figures(Run(longer)), 1e-9)


def test_a_symbol_that_is_loaded_at_run_time_brings_its_sub_bars():
    whole = setup_of(PAST, [*POSITIONS, ("new", "C", 50)])
    run = Run(setup_of(PAST[..., :2], POSITIONS))
    table = PriceTable.of(whole.history.part(slice(None), np.array([False, False, True])))
    run.apply(LoadFiles(id="l", history=(table,), by_hand=True), Trade(id="t", book="new", symbol="C", quantity=50))
    assert figures(run.apply(rows(4, DAYS[0][:3]))) == approx(figures(Run(whole).apply(rows(4, DAYS[0][:3]))), 1e-9)


def test_sub_bars_follow_their_symbols_when_another_is_forgotten():
    setup = setup_of(PAST, POSITIONS)
    history = setup.history
    blank = History(
        history.closes,
        ("GONE", *history.symbols),
        np.pad(history.prices, ((0, 0), (1, 0)), constant_values=np.nan),
        np.pad(history.fixings, ((0, 0), (0, 0), (1, 0)), constant_values=np.nan),
    )
    run = Run(replace(setup, history=blank)).apply(rows(4, DAYS[0]), rows(5, DAYS[1][:4]))
    assert "GONE" not in run.monitor.state.portfolio.prices.columns
    assert figures(run) == figures(run.restart()) == approx(undisturbed(11), 1e-9)


def test_a_shard_has_the_figures_of_a_single_monitor():
    setup, feed = setup_of(PAST, [*POSITIONS, ("other", "C", 10)]), (rows(4, DAYS[0]), rows(5, DAYS[1][:4]))
    shards = [Run(setup, owns=lambda book, own=own: book == own) for own in ("long", "mixed", "other")]
    found = [figure for shard in shards for figure in figures(shard.apply(*feed))]
    assert found == approx(figures(Run(setup).apply(*feed)), 1e-9)


def test_a_bad_print_in_an_hourly_history_is_left_out_with_a_warning():
    spoilt, lacking = PAST.copy(), PAST.copy()
    spoilt[-2, 3, 0], lacking[-2, 3, 0] = 1.0, np.nan
    view = assess(setup_of(spoilt, POSITIONS))
    assert view.risk() == assess(setup_of(lacking, POSITIONS)).risk()
    [warning] = view.warnings
    assert '"A" within the bar of 2024-02-29 jumps and comes back' in warning


def test_the_store_keeps_only_the_sub_bars_that_are_used():
    run = start().apply(*(rows(4 + day, DAYS[day]) for day in range(3)), FeedEnded())
    assert len(run.stored["sub-bars"]) == 126


def test_a_monitor_without_history_warms_up_to_the_figures_of_one_that_has_it():
    risk = RISK | {"window": 20, "confidence": (0.8,)}
    limits = (Limit(book="*", method="adaptive", confidence=0.8, amount=1e6),)
    run = Run(make_setup({}, POSITIONS, risk=risk, feed=QUIET, limits=limits))
    for day, prices in zip((4, 5, 6, 7, 8, 11), WALKS, strict=False):
        assert run.snapshot().risk[0].unavailable
        run.apply(rows(day, prices[:3])).restart().apply(rows(day, prices)[9:], FeedEnded())
    assert figures(run) == approx(figures(Run(setup_of(WALKS[:6], POSITIONS, risk=risk))), 1e-9)


def test_a_shard_without_books_takes_ticks_and_then_its_first_trade():
    limits = (Limit(book="*", method="adaptive", confidence=0.95, amount=1),)
    run = Run(setup_of(PAST, POSITIONS, limits=limits), owns=lambda book: book == "new")
    assert run.apply(rows(4, DAYS[0]), rows(5, DAYS[1][:4])).snapshot().risk == ()
    run.apply(Trade(id="t", book="new", symbol="A", quantity=100))
    assert [alert.value for alert in run.of(LimitAlert)] == approx(undisturbed(11)[:1], 1e-9)
