"""Intraday backtests for the terminal."""

from collections.abc import Iterator, Sequence

from rich.console import RenderableType
from rich.text import Text

from streamrisk.backtest.intraday import ExceptionRate, IntradayRow
from streamrisk.report.backtest_tables import p_value_cell
from streamrisk.report.tables import Cell, level, number, percent, table
from streamrisk.report.verdict import TESTS

_KEYS = ["Book", "Level", "Method"]
_NOTE = (
    "A shock is a move since the close, up or down, that is larger than the VaR at that close.\n"
    "Forecasts overlap, so one large move can be several exceptions. The p-values allow for that."
)


def intraday_tables(rows: Sequence[IntradayRow], *, every_test: bool) -> Iterator[RenderableType]:
    books = {book: index for index, book in enumerate(dict.fromkeys(row.book for row in rows))}
    rows = sorted(rows, key=lambda row: (books[row.book], row.confidence, row.relative_loss or 0))
    dates = [date[:10] for row in rows for date in (row.first, row.last) if date]
    title = f"Exceptions of the forecasts at each sub-bar{f', {min(dates)} to {max(dates)}' if dates else ''}"
    headers = [*_KEYS, "Overall", "Rate", "Kupiec p", "From close", "After shock", "Rate", "p"]
    yield table(f"{title} (* rejected at 5%)", headers, map(_exceptions, rows), left=3, keys=2)
    if every_test:
        cells = ([*_key(row), *(p_value_cell(row.tests[name]) for name in TESTS)] for row in rows)
        headers = [*_KEYS, *(test.short for test in TESTS.values())]
        yield table("P-values over all times of day (– not testable)", headers, cells, left=3, keys=2)
    title = "Quantile loss: lower is better, and p is Diebold–Mariano against the first"
    headers = [*_KEYS, "Overall", "From close", "Within bar", "Over best", "p"]
    yield table(title, headers, map(_losses, rows), left=3, keys=2)
    yield Text(_NOTE)


def _key(row: IntradayRow) -> list[Cell]:
    return [row.book, level(row.confidence), row.method]


def _count(part: ExceptionRate) -> str:
    return f"{part.exceptions:,}/{part.observations:,}"


def _exceptions(row: IntradayRow) -> list[Cell]:
    shocks = row.after_shock
    return [
        *(*_key(row), _count(row), percent(row.rate), p_value_cell(row.tests["kupiec"])),
        *(percent(row.from_close.rate), _count(shocks), percent(shocks.rate), p_value_cell(shocks.test)),
    ]


def _losses(row: IntradayRow) -> list[Cell]:
    return [
        *(*_key(row), *(number(part.quantile_loss, 4) for part in (row, row.from_close, row.within_bar))),
        "" if row.relative_loss is None else f"{row.relative_loss:.3f}",
        "" if row.loss_test is None or row.relative_loss == 1 else p_value_cell(row.loss_test),
    ]
