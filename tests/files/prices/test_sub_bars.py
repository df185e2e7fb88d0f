"""Reading the prices within bars."""

import numpy as np
import pytest

from streamrisk.files.prices.history import read_prices
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.file_contents import PriceTable
from streamrisk.model.file_options import FileOptions
from streamrisk.model.sub_bars import sub_bar_grid
from streamrisk.model.times import HOUR, MINUTE

TICKS = """timestamp,symbol,price
2024-03-04 09:31,A,1
2024-03-04 10:00,A,2
2024-03-04 10:01,A,3
2024-03-04 12:30,B,50
2024-03-04 15:30,A,4
2024-03-04 17:00,A,5
2024-03-05 14:59,A,6
2024-03-05 15:59,A,8
"""
NAN = np.nan


def history_of(folder, *texts):
    paths = [folder / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return read_prices(paths, Calendar(ClockSettings()), FileOptions()).history


def test_each_sub_bar_has_its_last_price_and_the_first_takes_in_the_night(tmp_path):
    history = history_of(tmp_path, TICKS)
    np.testing.assert_array_equal(history.prices, [[4, 50], [8, NAN]])
    np.testing.assert_array_equal(history.fixings[..., 0], [[2, 3, NAN, NAN, NAN, NAN], [5, NAN, NAN, NAN, NAN, 6]])
    np.testing.assert_array_equal(history.fixings[0, :, 1], [NAN, NAN, NAN, 50, NAN, NAN])
    np.testing.assert_array_equal(PriceTable.of(history).unpacked().fixings, history.fixings)


def test_sub_bars_follow_closes_that_another_file_gives_in_adjusted_terms(tmp_path):
    history = history_of(tmp_path, TICKS, "date,A\n2024-03-01,1\n2024-03-04,2\n2024-03-05,4\n")
    np.testing.assert_array_equal(history.fixings[:, 0, 0], [NAN, 1, 2.5])


def test_a_daily_history_has_no_sub_bars(tmp_path):
    assert history_of(tmp_path, "date,A\n2024-03-01,1\n2024-03-04,2\n").fixings is None


@pytest.mark.parametrize(
    ("clock", "grid"),
    [
        ({}, (HOUR, 6, True)),
        ({"calendar": "24/7", "close": "24:00"}, (2 * HOUR, 11, False)),
        ({"open": "17:00", "close": "17:00"}, (2 * HOUR, 11, False)),
        ({"calendar": "XLON", "timezone": "Europe/London"}, (HOUR, 8, True)),
        ({"calendar": "XHKG", "timezone": "Asia/Hong_Kong"}, (HOUR, 6, True)),
        ({"bar": "1h"}, (10 * MINUTE, 5, False)),
        ({"bar": "1m"}, (10 * MINUTE, 0, False)),
    ],
)
def test_sub_bars_cover_the_hours_of_the_clock(clock, grid):
    assert sub_bar_grid(Calendar(ClockSettings(**clock))) == grid
