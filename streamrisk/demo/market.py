"""The demo's real daily closes, from August 2005 to October 2008.

`closes.csv` has the S&P 500 and NASDAQ Composite indices and spot WTI crude oil, as they are distributed with Kevin
Sheppard's `arch` package. The oil price is the US Energy Information Administration's, by way of FRED. The exchange
rates are crosses of the European Central Bank's euro reference rates.
"""

from importlib.resources import files

import pandas as pd


def daily_closes() -> pd.DataFrame:
    """In dollars, on New York's trading days. A market that was shut on one of them keeps its previous price."""
    with (files("streamrisk.demo") / "closes.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col="date", parse_dates=True)
