"""What moves the adaptive method within a bar, and what must not."""

import numpy as np
import pytest
from pytest import approx

from streamrisk.engine.offline.assess import assess
from streamrisk.model.clock import ClockSettings
from streamrisk.model.events import FeedEnded, FeedIdled, Ticks
from streamrisk.model.limits import Limit
from streamrisk.model.records import DeadLetter, LimitAlert
from streamrisk.model.times import HOUR, MINUTE, SECOND
from tests.engine.adaptive.markets import figures, hourly_walks, rows, setup_of, with_limits
from tests.engine.worlds import Run, at, ticks

POSITIONS = [("long", "A", 100), ("hedge", "A", 100), ("hedge", "B", -100)]
WALKS = hourly_walks(0, 161, (0.98,))


def watched(room=1.15, **options):
    """A monitor whose books go into warning if their VaR rises by 3.5%."""
    setup = setup_of(WALKS, POSITIONS, **options)
    limits = (Limit(book=r.book, method="adaptive", confidence=0.95, amount=r.var * room) for r in assess(setup).risk())
    return Run(with_limits(setup, *limits))


def test_the_tick_of_a_fall_raises_the_var_and_is_named_in_the_breach():
    run = watched()
    other = Run(setup_of(WALKS, POSITIONS, risk={"methods": ("historical",)}))
    adaptive, historical = run.row("long").var, other.row("long").var
    fall = ticks(("4 10:17:01", "A", 99.9), ("4 10:17:02", "A", 96), ("4 10:17:03", "A", 96.1))
    assert run.apply(fall).row("long").var > 1.5 * adaptive
    assert other.apply(fall).row("long").var < historical
    [alert] = run.of(LimitAlert, book="long")
    assert (alert.state, alert.cause, alert.timestamp[11:19]) == ("breach", "tick", "10:17:02")


def test_a_loss_counts_for_more_than_a_gain():
    ratios = [watched().apply(ticks(("4 10:17", "A", price))).book("long").volatility_ratio for price in (96, 104, 100)]
    assert ratios == sorted(ratios, reverse=True)


def test_a_fall_that_has_been_recovered_still_counts():
    run = watched().apply(ticks(("4 10:30", "A", 96), ("4 11:30", "A", 100)))
    assert run.row("long").var > 1.5 * watched().row("long").var


def test_hours_without_a_move_never_lower_the_figure():
    run = watched().apply(ticks(("4 10:17", "A", 96)))
    raised = run.row("long").var
    assert run.apply(ticks(("4 15:59", "A", 96)), FeedIdled(SECOND)).row("long").var == approx(raised)


def test_a_bad_print_that_is_set_aside_changes_nothing_even_across_a_fixing():
    good = [("4 10:59:58", "A", 100.1), ("4 11:00:02", "A", 100.2), ("5 09:31", "A", 100.2), ("5 09:32", "A", 100.2)]
    clean, spoilt = watched().apply(ticks(*good)), watched().apply(ticks(good[0], ("4 10:59:59", "A", 10), *good[1:]))
    assert len(spoilt.of(DeadLetter, reason="jump")) == 1
    assert figures(spoilt) == figures(clean)
    assert spoilt.of(LimitAlert) == clean.of(LimitAlert)


def test_a_day_of_bid_ask_bounce_raises_no_alert_and_leaves_the_figures():
    def after_a_day(half_spread):
        times, random = range(at("4 09:30"), at("4 16:00"), 2 * SECOND), np.random.default_rng(1)
        quotes = [(time, symbol, 100 + half_spread * random.choice([-1, 1])) for time in times for symbol in "AB"]
        run = watched().apply(Ticks.of(quotes), ticks(("4 15:59:59", "A", 100), ("4 15:59:59", "B", 100)))
        assert run.of(LimitAlert) == []
        return figures(run), figures(run.apply(FeedIdled(HOUR)))

    (during, after), (calm_during, calm_after) = after_a_day(0.05), after_a_day(0)
    assert during == approx(calm_during, 1e-12)
    assert after == approx(calm_after, 0.01)


@pytest.mark.parametrize("start", ["10:17:00", "10:59:58", "11:00:00", "11:04:59"])
@pytest.mark.parametrize("delay", [3, 290])
@pytest.mark.parametrize("requotes", [False, True])
def test_a_leg_that_ticks_late_never_moves_its_hedge(start, delay, requotes):
    def after_a_fall(late):
        fall = at(f"4 {start}")
        times = sorted({*range(fall - 10 * MINUTE, fall + 20 * MINUTE, 20 * SECOND), fall + late * SECOND})
        quotes = [
            (time, symbol, 97.0 if time >= moves else 100.0)
            for time in times
            for symbol, moves in (("A", fall), ("B", fall + late * SECOND))
            if requotes or not fall <= time < moves
        ]
        run = watched(room=1.25).apply(Ticks.of(quotes))
        assert run.of(LimitAlert, book="hedge") == []
        return run.row("hedge").var, run.apply(FeedIdled(6 * HOUR)).row("hedge").var

    assert after_a_fall(delay) == approx(after_a_fall(0), 1e-12)


def test_a_hedge_that_really_breaks_is_in_breach_within_ten_minutes():
    times = range(at("4 10:16"), at("4 10:40"), MINUTE)
    run = watched().apply(Ticks.of((time, *quote) for time in times for quote in (("A", 99.0), ("B", 100.0))))
    [alert] = run.of(LimitAlert, book="hedge")
    assert (alert.state, alert.cause, alert.timestamp[11:19]) == ("breach", "time", "10:25:00")


def test_a_row_of_hourly_prices_is_settled_by_its_last_tick_even_after_a_restart():
    run = watched().apply(ticks(("4 10:00", "A", 99))).restart()
    assert run.of(LimitAlert, book="hedge") == []
    [alert] = run.apply(ticks(("4 10:00", "B", 100))).of(LimitAlert, book="hedge")
    assert (alert.state, alert.cause, alert.symbol) == ("breach", "tick", "B")


def test_one_wrong_timestamp_does_not_end_the_days_sub_bars():
    day = [(f"4 {hour}:{minute}", "A", 100 + 2 * (hour % 2)) for hour in range(10, 16) for minute in (31, 32)]
    spoilt = watched().apply(ticks(*day[:2], ("4 15:45", "UNKNOWN", 1), *day[2:]))
    assert figures(spoilt) == figures(watched().apply(ticks(*day)))


def test_ticks_give_the_figures_of_an_hourly_history_with_the_same_prices():
    walks = hourly_walks(3, 166, (0.4,))
    run = Run(setup_of(walks[:-5], POSITIONS))
    run.apply(*(rows(4 + day, prices) for day, prices in enumerate(walks[-5:])), FeedEnded())
    assert figures(run) == approx(figures(Run(setup_of(walks, POSITIONS))), 1e-9)


def test_a_daily_history_sharpens_towards_the_hourly_one_with_no_jump():
    walks, days = hourly_walks(4, 181, (0.4,)), [day + 7 * week for week in range(4) for day in range(4, 9)]
    run, ratios = Run(setup_of(walks[:161], POSITIONS, hourly=False)), []
    for end, day in enumerate(days, 162):
        run.apply(rows(day, walks[end - 1]), FeedEnded())
        daily, hourly = (assess(setup_of(walks[:end], POSITIONS, hourly=each)).books()[1] for each in (False, True))
        ratios.append([run.book("long").volatility / each.volatility for each in (daily, hourly)])
    from_daily, from_hourly = np.abs(np.log(ratios)).T
    assert from_daily[0] < 0.02
    assert from_hourly[-10:].mean() < from_daily[-10:].mean() / 2


@pytest.mark.parametrize("kind", ["smoothed", "noisy"])
def test_sub_bars_that_do_not_measure_a_symbols_variance_are_not_used(kind):
    walks, elapsed = WALKS.copy(), np.arange(1, 7)[:, None] / 7
    if kind == "smoothed":
        walks[1:, :-1] = walks[:-1, -1:] + elapsed * np.diff(walks[:, -1:], axis=0)
    else:
        walks[:, :-1] *= 1 + 0.01 * np.random.default_rng(0).choice([-1, 1], walks[:, :-1].shape)
    daily = figures(Run(setup_of(walks, POSITIONS, hourly=False)))
    assert figures(Run(setup_of(walks, POSITIONS))) == approx(daily, 1e-12)


def test_symbols_that_seldom_tick_do_not_hide_their_covariance():
    walks, random = hourly_walks(9, 161, (0.8,) * 7), np.random.default_rng(0)
    walks[:, :-1][random.random(walks[:, :-1].shape) > 0.3] = np.nan
    positions = [("a", symbol, 100) for symbol in "ABCDEFGH"]
    assert figures(Run(setup_of(walks, positions))) == approx(figures(Run(setup_of(walks, positions, hourly=False))))


@pytest.mark.parametrize(
    "clock",
    [{"calendar": "24/7", "close": "24:00"}, {"bar": "1h"}, {"bar": "1m"}, {"calendar": "XLON"}],
    ids=["continuous", "hours", "minutes", "exchange"],
)
def test_other_clocks_react_within_the_bar_and_restart_to_the_same_figures(clock):
    setup = setup_of(WALKS, POSITIONS, hourly=False, clock=ClockSettings(timezone="UTC", **clock))
    run, times = Run(setup), range(at("4 12:00") + SECOND, at("4 14:30"), 50 * SECOND)
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.0005, len(times)).cumsum())
    run.apply(Ticks.of((time, "A", price) for time, price in zip(times, prices, strict=True)))
    calm = run.row("long").var
    assert run.apply(Ticks.of([(times[-1] + 1, "A", prices[-1] * 0.9)])).row("long").var > 2 * calm
    assert figures(run.apply(FeedIdled(24 * HOUR))) == figures(run.restart())
