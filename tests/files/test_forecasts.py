import numpy as np
import pandas as pd
import pytest

from streamrisk.files.forecasts import read_forecasts
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from tests.files.reading import write


@pytest.fixture
def read(tmp_path):
    def read(text, confidence=0.99):
        (tmp_path / "risk.csv").write_text(text)
        return read_forecasts(tmp_path / "risk.csv", FileOptions(), confidence=confidence)

    return read


def test_another_systems_names_dates_and_numbers_are_understood(read):
    header = "COB Date;Desk;Confidence;Value at Risk;CVaR;Hypothetical P&L;Actual P&L\n"
    (series,), _ = read(f"{header}14.06.2024;rates;97,5;1.200,5;1.500;-30,25;\n13.06.2024;rates;97,5%;1.100;;8;9\n")
    assert (series.book, series.method, series.confidence) == ("rates", "external", 0.975)
    assert series.dates == ("2024-06-13", "2024-06-14")
    np.testing.assert_array_equal(
        [series.var, series.es, series.pnl, series.actual], [[1100, 1200.5], [np.nan, 1500], [8, -30.25], [9, np.nan]]
    )


def test_each_book_method_and_level_is_a_series_of_its_own(read):
    rows = "2024-01-02,a,x,0.99,1,0\n2024-01-02,a,y,0.99,1,0\n2024-01-02,a,x,0.95,1,0\n2024-01-03,a,x,0.99,1,0\n"
    record, _ = read(f"date,book,method,confidence,var,pnl\n{rows}")
    assert [(s.method, s.confidence, len(s.dates)) for s in record] == [("x", 0.99, 2), ("y", 0.99, 1), ("x", 0.95, 1)]


def test_without_dates_the_rows_keep_their_order(read):
    (series,), _ = read("var,pnl\n" + "".join(f"1,{day}\n" for day in range(12)))
    assert series.pnl.tolist() == list(range(12))


def test_intraday_outcomes_are_put_in_the_order_of_time(read):
    (series,), _ = read("timestamp,var,pnl\n2024-01-02T10:00:00-05:00,1,2\n2024-01-02T14:00:00Z,1,1\n")
    assert series.dates == ("2024-01-02T14:00:00+00:00", "2024-01-02T15:00:00+00:00")


def test_var_written_as_a_negative_level_is_turned_round_with_a_warning(read):
    (series,), warnings = read("var,es,pnl\n-10,-12,-11\n-9,-13,4\n")
    assert (series.var.tolist(), series.es.tolist(), series.pnl.tolist()) == ([10, 9], [12, 13], [-11, 4])
    assert "never positive" in warnings[0]


def test_a_var_that_is_a_gain_stays_negative(read):
    (series,), warnings = read("var,es,pnl\n-10,-8,11\n-9,2,4\n")
    assert (series.var.tolist(), warnings) == ([-10, -9], [])


def test_a_frame_is_read_as_a_file_is():
    frame = pd.DataFrame({"VaR": [1.0, 2.0], "PnL": [0.5, np.nan]}, pd.date_range("2024-01-02", periods=2, name="date"))
    (series,), _ = read_forecasts(frame, FileOptions(), confidence=0.99, horizon=10)
    assert (series.dates, series.var.tolist(), series.horizon) == (("2024-01-02", "2024-01-03"), [1, 2], 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,pnl\n2024-01-02,1\n", "line 1: There is no var column"),
        ("date,var,pnl\n", "no rows"),
        ("date,var,pnl\n2024-01-02,1,0\n2024-01-02,2,0\n", "line 3: 2024-01-02 has an outcome already, on line 2"),
        ("date,var,pnl\n2024-01-02,1,0\n2024-13-45,2,0\n", 'line 3: date "2024-13-45" is not a date'),
        ("date,var,pnl\n2024-01-02,1,0\n,2,0\n", "line 3: date"),
        ("var,pnl\n1,0\nhigh,0\n", 'line 3: var "high" is not a number'),
        ("var,pnl\n1,0\n1,1e300\n", "line 3: pnl 1e.300 is over the limit"),
        ("confidence,var,pnl\n0.01,1,0\n", "line 2: confidence 0.01 must be from 0.5"),
        ("horizon,var,pnl\n0.5,1,0\n", "line 2: horizon 0.5 must be a whole number"),
        ("var,es,pnl\n1,-2,0\n", "VaR is positive but ES is negative"),
    ],
)
def test_a_fault_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_confidence_level_is_never_guessed(read):
    with pytest.raises(InputError, match=r"--confidence 0\.99"):
        read("var,pnl\n1,0\n", confidence=None)


def test_books_that_differ_only_in_case_are_warned_of(tmp_path):
    path = write(tmp_path, "date,book,var,pnl\n2025-03-26,EQUITIES,100,-20\n2025-03-27,equities,100,30")
    (warning,) = read_forecasts(path, FileOptions(), confidence=0.95)[1]
    assert '"EQUITIES" and "equities" are scored as two books' in warning
