"""The intraday backtest, held to a live monitor that is fed the same hourly prices."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pytest import approx

from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.engine.offline.intraday import backtest_intraday
from streamrisk.model.errors import InputError
from streamrisk.model.events import FeedEnded
from streamrisk.model.instruments import Instrument
from tests.engine.adaptive.markets import hourly_walks, rows, setup_of
from tests.engine.worlds import FRIDAY, Run

WALKS = hourly_walks(7, 46, (0.7, 0.0))
POSITIONS = [("hedge", "A", 100), ("hedge", "B", -100), ("long", "A", 50), ("long", "C", 80)]
RISK = {"window": 40, "methods": ("adaptive", "filtered", "monte-carlo"), "simulations": 200}
CALL = Instrument(
    symbol="CALL", type="option", underlying="A", right="call", strike=95, expiry=date(2024, 3, 6), volatility=0.2
)


def whole(walks=WALKS, positions=POSITIONS, **risk):
    return setup_of(walks, positions, instruments=[CALL], risk=RISK | risk, last=FRIDAY.replace(day=8))


def test_each_forecast_is_the_live_figure_and_its_outcome_is_the_next_days_change_of_value():
    positions = [*POSITIONS, ("option", "CALL", 30), ("option", "C", 5)]
    record = backtest_intraday(whole(positions=positions))
    run = Run(setup_of(WALKS[:41], positions, instruments=[CALL], risk=RISK))
    figures, gains, closed = [], [], 0.0
    for day, prices in enumerate(WALKS[41:]):
        feed = rows(4 + day, prices)
        for hour in range(7):
            view = run.monitor.view()
            figures.append([(row.var, row.es) for row in view.risk()])
            gains.append(closed - np.array([row.loss for row in view.books()]))
            run.apply(feed[3 * hour : 3 * hour + 3])
        run.apply(FeedEnded())
        closed = closed + np.array([series.pnl[-1] for series in run.monitor.view().series()[::3]])
    gains = np.array([*gains, closed])
    assert [len(each.moves) for each in record] == [29] * 9
    for place, each in enumerate(record):
        assert np.column_stack([each.series.var, each.series.es]) == approx(np.array(figures)[:29, place], 1e-9)
        assert each.series.pnl == approx((gains[7:] - gains[:-7])[:, place // 3], 1e-9)
    assert record[0].series.dates[:2] == ("2024-03-01T16:00:00+00:00", "2024-03-04T10:00:00+00:00")


@pytest.mark.parametrize("horizon", [1, 2])
def test_outcomes_span_the_horizon_and_those_of_the_closes_are_the_plain_backtests(horizon):
    record, values = backtest_intraday(whole(horizon=horizon)), WALKS.reshape(-1, 3)[41 * 7 - 1 :] @ [100, -100, 0]
    assert record[0].series.pnl == approx(values[7 * horizon :] - values[: -7 * horizon])
    assert record[0].moves[:8] == approx([*(values[:7] - values[0]), 0])
    for each, plain in zip(record, backtest_history(whole(horizon=horizon)), strict=True):
        assert each.series.var[::7].tolist() == plain.var.tolist()


def test_no_forecast_depends_on_a_later_price():
    changed = WALKS.copy()
    changed.reshape(-1, 3)[43 * 7 + 3 :] *= [0.9, 1.05, 1.1]
    for one, other in zip(backtest_intraday(whole()), backtest_intraday(whole(changed)), strict=True):
        assert one.series.var[:18].tolist() == other.series.var[:18].tolist()
        assert one.series.var[18] != other.series.var[18]


def test_an_outcome_is_skipped_if_a_held_symbol_has_only_a_close_at_one_of_its_ends():
    walks = WALKS.copy()
    walks[43, :-1, 2] = np.nan
    hedge, long = (each.series for each in backtest_intraday(whole(walks))[::3])
    assert not hedge.skipped.any()
    assert np.flatnonzero(long.skipped).tolist() == [*range(8, 14), *range(15, 21)]


def test_a_daily_history_is_refused():
    setup = whole()
    with pytest.raises(InputError, match="time of day in each row"):
        backtest_intraday(replace(setup, history=replace(setup.history, fixings=None)))
