"""Numbers, dates and times."""

from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrisk.files.cells.dates import read_times
from streamrisk.files.cells.numbers import parse_number
from streamrisk.files.grids.arrow import from_texts
from streamrisk.model.errors import InputError
from streamrisk.model.times import to_nanos
from tests.files.reading import closes, ticks, warnings, write


def table(stamps, prices=None, separator="\t"):
    rows = zip(stamps, prices or range(10, 10 + len(stamps)), strict=True)
    return "\n".join([f"date{separator}close", *(f"{stamp}{separator}{price}" for stamp, price in rows)])


@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("12,34,567.5", ".", 1234567.5),
        ("($1,200.00)", ".", -1200),
        ("$ (3)", ".", -3),
        ("-$3", ".", -3),
        ("\u22123,5 €", ",", -3.5),
        ("300-", ".", -300),
        ("CHF 12.5", ".", 12.5),
        ("12.5 EUR", ".", 12.5),
        ("R$ 12,5", ",", 12.5),
        ("1,5E+03", ",", 1500),
        (".5", ".", 0.5),
        ('="0700"', ".", 700),
        *((cell, ".", None) for cell in ("12,5", "1.2.3", "(3", "--3", "1.2K", "12 34", "abc", "3x", "0,123", "1O0")),
        ("12.5", ",", None),
    ],
)
def test_number_is_read_or_refused(cell, mark, number):
    assert parse_number(cell, mark) == number


@pytest.mark.parametrize("gap", ["", "null", ".", "N/A", "#N/A N/A", "NaN", "-", "--", "NA", "#VALUE!", "n.a."])
def test_gap_is_no_price_and_no_warning(tmp_path, gap):
    path = write(tmp_path, table(["2020-03-11", "2020-03-12", "2020-03-13"], ["10.5", gap, "10.6"]))
    assert closes(path) == {"ACME": {"2020-03-11": 10.5, "2020-03-13": 10.6}}
    assert warnings(path) == []


def test_one_number_far_down_settles_the_decimal_mark(tmp_path):
    days = [date(2000, 1, 1) + timedelta(days) for days in range(6000)]
    path = write(tmp_path, table(days, ["1.234"] * 5999 + ["1.234,5"], ";"))
    assert closes(path)["ACME"]["2000-01-01"] == 1234


def test_number_that_could_be_either_stops_and_names_the_option(tmp_path):
    path = write(tmp_path, table(["2020-03-12", "2020-03-13"], ["1,234", "1,236"], ";"))
    with pytest.raises(InputError, match=r'line 2: "1,234".*--decimal'):
        closes(path)
    assert closes(path, decimal=",")["ACME"]["2020-03-12"] == 1.234
    assert closes(path, decimal=".")["ACME"]["2020-03-12"] == 1234


@pytest.mark.parametrize(
    "stamps",
    [
        ("2020-03-02", "2020-03-13"),
        ("2020/3/2", "2020/3/13"),
        ("20200302", "20200313"),
        ("200302", "200313"),
        ("02032020", "13032020"),
        ("02/03/2020", "13/03/2020"),
        ("3/2/2020", "3/13/2020"),
        ("3/2/20", "3/13/20"),
        ("02-03-20", "13-03-20"),
        ("2. 3. 2020", "13. 3. 2020"),
        ("02-Mar-20", "13-Mar-20"),
        ("02MAR2020", "13MAR2020"),
        ("Monday, March 2nd, 2020", "Friday, March 13th, 2020"),
        ("2. März 2020", "13. Mrz 2020"),
        ("2 de marzo de 2020", "13 mar. 2020"),
        ("2020年3月2日", "2020年3月13日"),
        ("43892", "43903"),
        ("43892.0", "43903.0"),
        ("1583107200", "1584057600"),
        ("1583107200000", "1584057600000"),
        ("1583107200000000000", "1584057600000000000"),
        ("2020-03-02T00:00:00.000Z", "2020-03-13T00:00:00.000Z"),
        ("2020-03-02 05:00:00+00:00", "2020-03-13 04:00:00+00:00"),
        ("3/2/2020 4:00:00 PM", "3/13/2020 4:00:00 PM"),
        ("2020-03-02 17:30", "2020-03-13 17:30"),
        (" 2020-03-02 ", "'2020-03-13"),
    ],
)
def test_dates_in_any_spelling_give_the_same_bars(tmp_path, stamps):
    assert closes(write(tmp_path, table(stamps))) == {"ACME": {"2020-03-02": 10, "2020-03-13": 11}}


def test_dotted_dates_are_day_first(tmp_path):
    assert list(closes(write(tmp_path, table(["01.02.2020", "01.03.2020"])))["ACME"]) == ["2020-02-01", "2020-03-01"]


def test_two_digit_years_lie_in_the_past(tmp_path):
    assert list(closes(write(tmp_path, table(["31/12/68", "15/01/01"])))["ACME"]) == ["1968-12-31", "2001-01-15"]


def test_dates_that_could_be_either_stop_and_name_the_option(tmp_path):
    path = write(tmp_path, table(["01/01/2020", "01/02/2020", "01/03/2020"]))
    with pytest.raises(InputError, match=r"line 3: .*1 February 2020 or 2 January 2020.*--date-order"):
        closes(path)
    assert list(closes(path, date_order="mdy")["ACME"])[-1] == "2020-01-03"
    assert list(closes(path, date_order="dmy")["ACME"])[-1] == "2020-03-01"


def test_year_first_with_two_digits_is_not_taken_for_year_last(tmp_path):
    path = write(tmp_path, table([f"20/03/{day:02}" for day in range(2, 14)]))
    with pytest.raises(InputError, match="--date-order ymd or dmy"):
        closes(path)
    assert next(iter(closes(path, date_order="ymd")["ACME"])) == "2020-03-02"


def test_last_row_of_a_long_file_settles_the_order_of_dates(tmp_path):
    path = write(tmp_path, table(["03/02/2020 10:00:00"] * 120_000 + ["03/13/2020 10:00:00"]))
    assert list(closes(path)["ACME"]) == ["2020-03-02", "2020-03-13"]


def test_dates_of_both_orders_are_refused(tmp_path):
    with pytest.raises(InputError, match="mix day-first and month-first"):
        closes(write(tmp_path, table(["13/01/2020", "01/14/2020", "15/01/2020", "01/02/2020"])))


@pytest.mark.parametrize(
    "stamp",
    [
        "2020-03-13T14:30:05Z",
        "2020-03-13 10:30:05",
        "2020-03-13T20:00:05+05:30",
        "2020-03-13 06:30:05 -0800",
        "2020-03-13 15:30:05+01",
        "2020-03-13 14:30:05 UTC",
        "20200313 10:30:05 US/Eastern",
        "20200313T143005Z",
        "20200313103005",
        "Fri Mar 13 10:30:05 EDT 2020",
        "Fri, 13 Mar 2020 14:30:05 GMT",
        "3/13/2020 10:30:05 AM",
        "43903.4375578704",
        "1584109805",
        "1584109805000000",
    ],
)
def test_times_in_any_spelling_give_the_same_instant(tmp_path, stamp):
    assert ticks(write(tmp_path, table([stamp])))[0][0] == "2020-03-13T14:30:05"


@pytest.mark.parametrize(
    "clock", ["9:30:00", "09:30", "093000", "93000", "0930", "093000000", "9:30 am", "0.3958333333"]
)
def test_time_of_day_in_a_column_of_its_own(tmp_path, clock):
    path = write(tmp_path, f"Date,Time,Price\n2020-03-13,{clock},10")
    assert ticks(path, timezone="Europe/Paris")[0][0] == "2020-03-13T08:30:00"


def test_hour_that_autumn_repeats_keeps_its_order(tmp_path):
    path = write(tmp_path, table([f"2020-11-01 {clock}" for clock in ("01:10", "01:50", "01:05", "01:55", "02:00")]))
    assert [time[11:16] for time, _, _ in ticks(path)] == ["05:10", "05:50", "06:05", "06:55", "07:00"]


def test_times_that_a_spreadsheet_cut_short_name_the_cause(tmp_path):
    for stamps in (["30:00.2", "30:01.5"], ["1.58411E+12", "1.58411E+12"]):
        with pytest.raises(InputError, match="spreadsheet has cut"):
            ticks(write(tmp_path, table(stamps)))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2199, 12, 31)), min_size=1, max_size=8),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%fZ", "%d.%m.%Y %H:%M:%S,%f", "%b %d, %Y %I:%M:%S.%f %p", "%Y%m%d %H%M%S%f"]),
)
def test_times_agree_with_the_standard_library(moments, form):
    times = read_times(from_texts([moment.strftime(form) for moment in moments]), "dmy", 2030)
    assert times.readable.all()
    assert times.instants(UTC).tolist() == [to_nanos(moment) for moment in moments]


@pytest.mark.parametrize(
    "stamp", ["2021-02-29", "2020-13-01", "2020-03-13 25:00", "2020-03-13T14:61:00Z", "9999-01-01"]
)
def test_impossible_time_is_not_read(stamp):
    assert not read_times(from_texts([stamp]), "ymd", 2030).readable[0]
