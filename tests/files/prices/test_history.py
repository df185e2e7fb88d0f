"""From prices to bars, and the warnings about them."""

import numpy as np
import pandas as pd
import pytest

from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.errors import InputError
from tests.files.reading import closes, inspect, warnings, write

DAYS = pd.bdate_range("2020-01-01", periods=80).strftime("%Y-%m-%d")


def walk():
    return 100 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.01, len(DAYS))))


def saved(folder, **columns):
    return write(folder, pd.DataFrame(columns, DAYS).to_csv(index_label="date"))


def test_markets_with_other_holidays_keep_every_date_and_their_gaps(tmp_path):
    write(tmp_path, "date,close\n2020-03-12,10\n2020-03-13,9.5\n2020-03-16,9.4", "NY.csv")
    write(tmp_path, "date,close\n2020-03-15,20\n2020-03-16,21", "TA.csv")
    assert closes(tmp_path) == {
        "NY": {"2020-03-12": 10, "2020-03-13": 9.5, "2020-03-16": 9.4},
        "TA": {"2020-03-15": 20, "2020-03-16": 21},
    }


@pytest.mark.parametrize("step", [1, -1])
def test_ticks_give_the_last_price_at_or_before_each_close(tmp_path, step):
    rows = ["2020-03-13T15:00:00Z,1", "2020-03-13T20:00:00Z,2", "2020-03-13T20:00:00Z,3", "2020-03-13T20:00:01Z,4"]
    rows += ["2020-03-14T12:00:00Z,5"]
    path = write(tmp_path, "\n".join(["time,price", *rows[::step]]))
    assert closes(path) == {"ACME": {"2020-03-13": 3, "2020-03-16": 5}}


def test_minute_bars_are_resampled_as_pandas_does(tmp_path):
    minutes = pd.date_range("2020-03-09", periods=3000, freq="min", tz="UTC")
    series = pd.Series(np.random.default_rng(0).uniform(99, 101, len(minutes)), minutes, name="close")
    write(tmp_path, series[1000:].to_csv(index_label="time"), "ACME-2020.csv")
    write(tmp_path, series[:1000].to_csv(index_label="time"), "ACME-2021.csv")
    calendar = Calendar(ClockSettings(bar="1h", calendar="24/7", timezone="UTC"))
    expected = series.resample("1h", closed="right", label="right").last()
    assert closes(tmp_path, calendar=calendar) == {"ACME": {end.isoformat(): price for end, price in expected.items()}}


def test_stamp_at_a_midnight_close_ends_the_day_before(tmp_path):
    calendar = Calendar(ClockSettings(close="24:00", calendar="24/7", timezone="UTC"))
    path = write(tmp_path, "timestamp,price\n2020-03-13T00:00:00Z,1\n2020-03-14T00:00:00Z,1.1")
    assert list(closes(path, calendar=calendar)["ACME"]) == ["2020-03-12", "2020-03-13"]


def test_clean_history_draws_no_warning(tmp_path):
    assert warnings(saved(tmp_path, ACME=walk())) == []


@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [
        (slice(40, None), 1 / 2, "unadjusted 2-for-1 split"),
        (slice(40, None), 1 / 7, "unadjusted 7-for-1 split"),
        (slice(40, None), 10, "reverse split"),
        (slice(40, None), 100, "hundredfold"),
        (slice(40, 41), 1.4, "spike that reverts"),
        (slice(40, 41), 0, "stands for a gap"),
    ],
)
def test_suspect_move_is_reported_with_symbol_and_date_and_kept(tmp_path, rows, factor, words):
    prices = walk()
    prices[rows] *= factor
    path = saved(tmp_path, BOLT=walk(), ACME=prices)
    (warning,) = warnings(path)
    assert warning.startswith("ACME") and DAYS[40] in warning and words in warning
    assert list(closes(path)["ACME"].values()) == prices.tolist()


def test_flat_run_early_end_and_long_gap_are_reported(tmp_path):
    flat, ended, broken = walk(), walk(), walk()
    flat[20:35], ended[60:], broken[30:50] = 100, np.nan, np.nan
    found = warnings(saved(tmp_path, FLAT=flat, ENDED=ended, BROKEN=broken))
    assert [warning.split(".")[0] for warning in found] == [
        f"FLAT is flat at 100 for 15 bars, from {DAYS[20]} to {DAYS[34]}",
        f"ENDED has no price after {DAYS[59]}, though the history runs to {DAYS[-1]}",
        f"BROKEN has no price between {DAYS[29]} and {DAYS[50]}",
    ]


@pytest.mark.parametrize("level", [0, 1])
def test_returns_given_as_prices_are_reported(tmp_path, level):
    (warning,) = warnings(saved(tmp_path, ACME=level + np.random.default_rng(2).normal(0, 0.01, len(DAYS))))
    assert warning.startswith("ACME looks like returns")


def test_later_of_conflicting_duplicates_stands_with_a_warning(tmp_path):
    path = write(tmp_path, "date,close\n2020-03-12,10\n2020-03-12,10\n2020-03-13,11\n2020-03-13,11.5")
    assert closes(path) == {"ACME": {"2020-03-12": 10, "2020-03-13": 11.5}}
    (warning,) = warnings(path)
    assert "line 4: conflicting duplicates: ACME on 2020-03-13" in warning
    other = write(tmp_path, "date,ACME\n2020-03-12,10.1", "more.csv")
    assert "ACME on 2020-03-12 has another price than an earlier file" in warnings(path, other)[1]


def test_several_series_taken_for_one_are_refused(tmp_path):
    text = "date,desk,close\n" + "".join(f"{day},1,10\n{day},2,20\n" for day in DAYS)
    with pytest.raises(InputError, match="--symbol-column"):
        closes(write(tmp_path, text))


def test_bad_rows_are_skipped_with_line_and_reason(tmp_path):
    rows = [f"{day},{price:.2f}" for day, price in zip(DAYS, walk(), strict=True)]
    rows[0], rows[4], rows[6], rows[8] = "2020-02-30,100", f"{DAYS[4]},1O0", f"{DAYS[6]},1,100.5", f"{DAYS[8]},inf"
    path = write(tmp_path, "\n".join(["Title", "date,close", *rows]))
    (account,) = inspect(path)["files"]
    assert account["rows_used"] == len(DAYS) - 4
    assert [(skip["line"], skip["reason"]) for skip in account["skipped"]] == [
        (1, "title"),
        (3, "unreadable date"),
        (7, "unreadable price"),
        (9, "too many cells"),
        (11, "infinite price"),
    ]
    assert len(warnings(path)) == 4


def test_table_that_is_mostly_unreadable_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'line 2: unreadable price \("10,5"\).*--decimal'):
        closes(write(tmp_path, "date;close\n" + "".join(f"{day};10,5\n" for day in DAYS)), decimal=".")


def test_weekly_rows_are_reported(tmp_path):
    text = "date,close\n" + "".join(f"{day},{100 + row}\n" for row, day in enumerate(DAYS[::5]))
    assert "7 days apart" in warnings(write(tmp_path, text))[0]


def test_every_real_split_is_reported(shared_data):
    found = warnings(shared_data / "unadjusted-closes.csv")
    splits = (
        "IBM 1999-05-27,AAPL 2000-06-21,AAPL 2005-02-28,AAPL 2014-06-09,AAPL 2020-08-31,BAC 2004-08-30,AIG 2009-07-01"
    )
    for symbol, day in map(str.split, splits.split(",")):
        assert any(warning.startswith(symbol) and day in warning and "split" in warning for warning in found)
    assert not any("2008-09-15" in warning or "2008-09-17" in warning for warning in found)
