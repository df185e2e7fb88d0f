"""The report as one HTML file. Tables are rendered here; the page's script only draws charts and picks what shows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from streamrisk.backtest.results import BacktestRow
from streamrisk.model.books import tree_order
from streamrisk.model.calendar import Calendar
from streamrisk.model.records import AuditEntry, Outcome
from streamrisk.model.results import RiskRow
from streamrisk.model.series import Series
from streamrisk.report import tables, verdict
from streamrisk.report.backtest_data import BacktestData
from streamrisk.report.chart_data import Pool, series_chart
from streamrisk.report.returns import HEIGHT, Returns, returns_of

_SHOWN = {"exceptions": 12, "contributions": 15, "symbols": 20}
_WORDING = ("verdict", "headline", "advice", "p_value_text", "score_text")
_URGENCY = ("fails", "doubtful", "holds", "untested")


@dataclass(frozen=True)
class _Exception:
    date: str
    var: float
    es: float
    loss: float
    logged: Outcome | None
    comments: Sequence[AuditEntry]


def render(backtest_data: BacktestData) -> str:
    """Renders the page. Users' names appear only as escaped text; attributes and the script refer to them by number."""
    rows, books = backtest_data.rows, backtest_data.books
    # Before a live monitor's first outcome, only its present figures say which methods and levels it has.
    keyed: list[BacktestRow | RiskRow] = [*rows, *(row for now in books.values() if not rows for row in now.risk)]
    indices = {
        "book": _numbered(sorted({*books, *(row.book for row in rows)}, key=tree_order)),
        "method": _numbered([row.method for row in keyed]),
        "level": _numbered(sorted(row.confidence for row in keyed)),
    }
    returns, chart_data = _charts(backtest_data, indices)
    leagues = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.league.rank if row.league else 0):
        leagues[row.book, row.confidence].append(row)
    assets = files("streamrisk.report") / "page"
    return (
        _environment()
        .get_template("report.html.j2")
        .render(
            backtest_data=backtest_data,
            indices=indices,
            cells={(row.book, row.method, row.confidence): row for row in rows},
            opening=min(rows, key=_urgency, default=None),
            leagues=leagues,
            exceptions=list(_latest_exceptions(backtest_data)),
            returns=returns,
            data=chart_data,
            style=(assets / "report.css").read_text("utf-8"),
            scripts=[get_plotlyjs(), (assets / "report.js").read_text("utf-8")],
        )
    )


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("streamrisk.report", "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {name: getattr(tables, name) for name in ("money", "number", "percent", "level")}
    environment.filters |= {name: getattr(verdict, name) for name in _WORDING}
    environment.globals |= {"TESTS": verdict.TESTS, "SHOWN": _SHOWN, "HEIGHT": HEIGHT}
    return environment


def _numbered(keys: Sequence[Any]) -> dict[Any, int]:
    return {key: index for index, key in enumerate(dict.fromkeys(keys))}


def _urgency(row: BacktestRow) -> tuple[int, float]:
    """A sort key, worst first, so that the page opens on the forecast that most needs attention."""
    return _URGENCY.index(verdict.verdict(row).state), -row.confidence


def _charts(backtest_data: BacktestData, indices: dict[str, dict[Any, int]]) -> tuple[list[Returns], dict[str, Any]]:
    pool, label = Pool(), cache(Calendar(backtest_data.clock).label)
    shown = {book: now.factors[: _SHOWN["symbols"]] for book, now in backtest_data.books.items()}
    histories = {symbol: backtest_data.books[book].history for book, symbols in shown.items() for symbol in symbols}
    returns = [returns_of(history, symbol) for symbol, history in histories.items()]
    numbers = _numbered(list(histories))
    series = {
        f"{indices['book'][one.book]} {indices['method'][one.method]} {indices['level'][one.confidence]}": series_chart(
            one, backtest_data.window, pool
        )
        for one in backtest_data.record
    }
    symbols = [
        {
            "name": symbol,
            "dates": pool.labels([label(close) for close in history.closes.tolist()]),
            "rebased": None if found.rebased is None else pool.numbers(found.rebased),
        }
        for (symbol, history), found in zip(histories.items(), returns, strict=True)
    ]
    held = [[numbers[symbol] for symbol in shown.get(book, ())] for book in indices["book"]]
    return returns, {
        "currency": backtest_data.currency,
        "series": series,
        "symbols": symbols,
        "held": held,
        "columns": pool.columns(),
    }


def _latest_exceptions(backtest_data: BacktestData) -> Iterator[list[_Exception]]:
    """Yields the latest exceptions of each series, newest first."""
    logged = {(row.book, row.method, row.confidence, row.date): row for row in backtest_data.exceptions}
    comments = defaultdict(list)
    for entry in backtest_data.comments:
        comments[entry.book, entry.subject].append(entry)

    def at(series: Series, index: int) -> _Exception:
        date = series.dates[index]
        outcome = logged.get((series.book, series.method, series.confidence, date))
        return _Exception(
            date, series.var[index], series.es[index], -series.pnl[index], outcome, comments[series.book, date]
        )

    for series in map(Series.observed, backtest_data.record):
        yield [at(series, index) for index in np.flatnonzero(-series.pnl > series.var)[::-1][: _SHOWN["exceptions"]]]
