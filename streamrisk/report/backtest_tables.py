"""Backtests for the terminal."""

from collections.abc import Iterator, Sequence

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from streamrisk.backtest.results import BacktestRow, Finding, Sample
from streamrisk.report.tables import Cell, level, number, percent, printable, table
from streamrisk.report.verdict import TESTS, advice, headline, p_value_text, score_text, verdict

_STYLES = {
    "green": "green",
    "amber": "yellow",
    "red": "bold red",
    "holds": "green",
    "doubtful": "yellow",
    "fails": "bold red",
}
_KEYS = ["Book", "Level", "Method"]


def backtest_tables(rows: Sequence[BacktestRow], *, every_test: bool) -> Iterator[RenderableType]:
    """Yields the tables and then the conclusions, which come last so that they stay on the screen."""
    books = {book: index for index, book in enumerate(dict.fromkeys(row.book for row in rows))}
    rows = sorted(rows, key=lambda row: (books[row.book], row.confidence, row.league.rank if row.league else 0))
    if rows:
        yield _exceptions(rows)
        if every_test:
            yield _tests(rows)
            yield from _reasons(rows)
    if any(row.league for row in rows):
        yield _league(rows)
        sentences = (f"{r.book} at {level(r.confidence)}: {r.league.advice}" for r in advice(rows).values() if r.league)
        yield Text("\n").join(Text(printable(sentence)) for sentence in sentences)
    yield headline(rows)


def _key(row: BacktestRow) -> list[Cell]:
    return [row.book, level(row.confidence), row.method]


def _count(sample: Sample) -> Text:
    return Text(
        f"{sample.exceptions:,}/{sample.observations:,} {sample.zone or '–':<5}", _STYLES.get(sample.zone or "", "")
    )


def p_value_cell(finding: Finding) -> Text:
    return Text(p_value_text(finding) + ("*" if finding.rejected else " "), "red" if finding.rejected else "")


def _exceptions(rows: Sequence[BacktestRow]) -> Table:
    def cells(row: BacktestRow) -> list[Cell]:
        found = verdict(row)
        traded = row.actual and row.actual.tests != row.tests
        note = f"{found.state}: {', '.join(found.reasons)}" if found.reasons else found.state
        return [
            *(*_key(row), _count(row), percent(row.rate), p_value_cell(row.tests["kupiec"]), _count(row.rolling)),
            *(_count(row.actual.rolling) if row.actual and traded else "", Text(note, _STYLES.get(found.state, ""))),
        ]

    latest, horizon = f"Last {rows[0].window:,}", max(row.horizon for row in rows)
    dates = [date for row in rows for date in (row.first, row.last) if date and not date.isdecimal()]
    title = f"Exceptions{f' from {min(dates)} to {max(dates)}' if dates else ''}"
    title += f", in outcomes {horizon:,} bars apart" if horizon > 1 else ""
    headers = [*_KEYS, "Overall", "Rate", "Kupiec p", latest, "Actual P&L", "Note"]
    return table(f"{title} (* rejected at 5%)", headers, map(cells, rows), left=3, keys=2)


def _tests(rows: Sequence[BacktestRow]) -> Table:
    desks = {True: "passes", False: "fails", None: "–"}
    cells = (
        [
            *_key(row),
            *(p_value_cell(row.tests[name]) for name in TESTS),
            desks[row.desk.passed],
            f"{row.rolling.multiplier:.2f}" if row.rolling.multiplier else "–",
        ]
        for row in rows
    )
    headers = [*_KEYS, *(test.short for test in TESTS.values()), "Desk test", "Multiplier"]
    return table("P-values over the whole record (– not testable)", headers, cells, left=3, keys=2)


def _reasons(rows: Sequence[BacktestRow]) -> Iterator[Text]:
    names: dict[str, dict[str, None]] = {}
    for row in rows:
        for name, finding in row.tests.items():
            if finding.not_testable:
                names.setdefault(finding.not_testable, {})[TESTS[name].short] = None
    if names:
        yield Text("\n".join(f"Not testable where {why}: {', '.join(tests)}." for why, tests in names.items()))


def _league(rows: Sequence[BacktestRow]) -> Table:
    def cells(row: BacktestRow) -> Iterator[list[Cell]]:
        if entry := row.league:
            first = entry.rank == 1
            yield [
                *(*_key(row), number(entry.quantile_loss, 4), "" if first else p_value_cell(entry.quantile_test)),
                *(score_text(entry.joint_score), "" if first else p_value_cell(entry.joint_test)),
                "use this" if entry.recommended else "",
            ]

    headers = [*_KEYS, "Quantile loss", "p", "Joint score", "p", "Note"]
    title = "League: lower is better, and p is Diebold–Mariano against the first"
    return table(title, headers, (line for row in rows for line in cells(row)), left=3, keys=2)
