import csv
import io

import numpy as np
import pytest

from streamrisk.model.records import Outcome
from streamrisk.report.outcomes_csv import outcomes_csv, series_csv
from tests.backtest.records import record


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", ' =HYPERLINK("x","y")'])
def test_a_name_that_looks_like_a_formula_stays_text_and_a_loss_stays_a_number(name):
    (row,) = csv.DictReader(io.StringIO("".join(series_csv([record(1, 2, [-3.5], book=name)]))))
    assert (row["book"], row["pnl"], row["exception"]) == (f"'{name}", "-3.5", "true")


def test_what_is_unknown_is_empty_and_never_zero_or_false():
    assert "".join(series_csv([record(np.nan, np.nan, [1.0])])).splitlines() == [
        "date,book,method,confidence,var,es,pnl,exception",
        "2001-01-01,book,model,0.99,,,1.0,",
    ]


def test_the_live_log_adds_actual_pnl_and_the_zone():
    outcome = Outcome(
        date="2024-01-02",
        book="=a",
        method="historical",
        confidence=0.99,
        horizon=1,
        var=1.0,
        es=2.0,
        pnl=0.5,
        exception=False,
        actual_pnl=-4.0,
        actual_exception=True,
        exceptions=0,
        observations=1,
        zone="green",
    )
    assert (
        outcomes_csv([outcome], header=False)
        == "2024-01-02,'=a,historical,0.99,1.0,2.0,0.5,false,-4.0,true,1,green,false,,0,false,\n"
    )
