"""The study of the method `adaptive`: `python -m benchmarks.adaptive HOURLY_PRICES [FIRST_YEAR]`.

The file has a time and a column for each symbol. Every figure comes from the product's own backtests, at 99% with a
window of 500. Each book holds fixed quantities, of about the same value at each symbol's typical price.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.table import heading, row
from streamrisk.backtest.basel import YEAR, thresholds
from streamrisk.backtest.intraday import IntradayRow, score_intraday
from streamrisk.backtest.league import quantile_loss
from streamrisk.engine.offline.backtest import backtest_history
from streamrisk.engine.offline.intraday import backtest_intraday
from streamrisk.files.prices.history import read_prices
from streamrisk.model.calendar import Calendar
from streamrisk.model.history import History
from streamrisk.model.instruments import Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.series import IntradaySeries, Series
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup

CONFIDENCE = 0.99
RISK = RiskSettings(confidence=(CONFIDENCE,), methods=("historical", "filtered", "adaptive"))
BOOKS = 24
# The candidates for the formula were compared on other books than these.
SEED = 16


def books(history: History) -> list[Position]:
    """Of two, three or all symbols. Every other book is short of about half of its symbols."""
    random, typical, positions = np.random.default_rng(SEED), np.exp(np.nanmean(np.log(history.prices), axis=0)), []
    for number in range(BOOKS):
        size = min((len(typical), 3, 2)[number // 2 % 3], len(typical))
        weights = random.uniform(0.5, 1.5, size) * np.where(np.arange(size) < size // 2 * (number % 2), -1, 1)
        name = f"{'long-short' if number % 2 else 'long'} {number}"
        for place, weight in zip(random.choice(len(typical), size, replace=False), weights, strict=True):
            positions.append(Position(name, history.symbols[place], 1e6 * weight / typical[place]))
    return positions


def since(series: Series, year: str) -> Series:
    return replace(series, skipped=~series.is_observed | (np.array(series.dates) < year))


def days_red(series: Series) -> float:
    hits = -series.pnl[series.is_observed] > series.var[series.is_observed]
    return float(np.mean(np.convolve(hits, np.ones(YEAR), "valid") >= thresholds(YEAR, CONFIDENCE)[1]))


def summary(hourly: Sequence[IntradaySeries], daily: Sequence[Series], method: str) -> list[str]:
    """Ratios of loss are means over the books, and rates are of all books' outcomes together."""
    scored = score_intraday([each for each in hourly if each.series.method in (method, "filtered")])
    own, base = ([each for each in scored if each.method == name] for name in (method, "filtered"))

    def ratio(part: str) -> str:
        losses = [[getattr(each, part).quantile_loss for each in rows] for rows in (own, base)]
        return f"{np.mean(np.divide(*losses)):.3f}"

    def rate(part: str, rows: Sequence[IntradayRow] = own) -> str:
        parts = [getattr(each, part) for each in rows]
        return f"{sum(each.exceptions for each in parts) / max(1, sum(each.observations for each in parts)):.2%}"

    at_closes = (
        each.series.only(np.arange(len(each.moves)) % each.points == 0)
        for each in hourly
        if each.series.method == method
    )
    return [
        *(ratio("from_close"), ratio("within_bar")),
        f"{daily_ratio(daily, method):.3f}",
        *(rate("after_shock"), rate("after_loss"), rate("from_close"), rate("within_bar")),
        f"{np.mean([days_red(each) for each in at_closes]):.2%}",
    ]


def daily_ratio(record: Sequence[Series], method: str) -> float:
    def losses(name: str) -> list[float]:
        kept = (each.observed() for each in record if each.method == name)
        return [quantile_loss(each.var, each.pnl, 1 - CONFIDENCE).mean() for each in kept]

    return float(np.mean(np.divide(losses(method), losses("filtered"))))


def later_years(settings: Settings) -> None:
    """Other shares, from daily closes alone."""
    from skfolio.datasets import load_sp500_dataset

    history = read_prices([load_sp500_dataset().loc["2009":]], Calendar(settings.clock), settings.files).history
    record = [since(each, "2011") for each in backtest_history(Setup(settings, tuple(books(history)), history=history))]
    heading(f"{BOOKS} books of skfolio's shares, 2011 to 2022", "Loss over `filtered`'s", "Exceptions", "Days red")
    for method in RISK.methods:
        own = [each.observed() for each in record if each.method == method]
        rate, red = np.mean([np.mean(-each.pnl > each.var) for each in own]), np.mean([days_red(each) for each in own])
        row(f"`{method}`", f"{daily_ratio(record, method):.3f}", f"{rate:.2%}", f"{red:.2%}")


def main(path: str, *first_years: str) -> None:
    settings = Settings(risk=RISK)
    history = read_prices([path], Calendar(settings.clock), settings.files).history
    setup = Setup(settings, tuple(books(history)), history=history)
    hourly, daily = backtest_intraday(setup), backtest_history(replace(setup, history=replace(history, fixings=None)))
    names = (
        *("Quantile loss from the close, over `filtered`'s", "The same, from each hour"),
        *("From the close, with a daily history only", "Exceptions in the day after a shock"),
        *("The same, after a loss", "Exceptions from the close", "Exceptions from each hour", "Days red"),
    )
    for year in ("", *first_years):
        later = [replace(each, series=since(each.series, year)) for each in hourly]
        columns = [summary(later, [since(each, year) for each in daily], method) for method in RISK.methods]
        heading(f"{BOOKS} books, from {year or daily[0].dates[0][:4]}", *(f"`{name}`" for name in RISK.methods))
        for cells in zip(names, *columns, strict=True):
            row(*cells)
    later_years(settings)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
