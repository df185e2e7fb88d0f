"""What `streamrisk load` prints."""

from collections.abc import Iterator, Mapping

from rich.console import Group, RenderableType
from rich.text import Text

from streamrisk.model.loads import LoadReport
from streamrisk.model.records import DataAlert
from streamrisk.report.live_table import alert_line
from streamrisk.report.tables import printable, table

_MOST_ROWS = 50


def load_parts(report: LoadReport, kinds: Mapping[str, str], *, dry_run: bool) -> Iterator[RenderableType]:
    """`kinds` says what each file was taken for."""
    as_of = f" as of {report.as_of}" if report.as_of else ""
    yield _lines([f"{path}: {kind}{as_of * (kind == 'positions')}" for path, kind in kinds.items()])
    if report.positions:
        rows = (
            [move.book, move.symbol, f"{move.before:,.10g}", f"{move.after:,.10g}"]
            for move in report.positions[:_MOST_ROWS]
        )
        yield table("Positions", ["Book", "Symbol", "Before", "After"], rows, left=2, keys=1)
        if len(report.positions) > _MOST_ROWS:
            yield _more(len(report.positions))
    changes = [f"{each.action}: {f'{each.book}, ' if each.book else ''}{each.detail}" for each in report.changes]
    changes += [f"trades: {report.trades:,} new"] * bool(report.trades)
    changes += [f"outcomes: {report.outcomes:,} added or restated"] * bool(report.outcomes)
    if changes:
        yield _lines(changes)
    # An alert that is also a warning is printed as that.
    if alerts := [a for a in report.alerts if not (isinstance(a, DataAlert) and a.message in report.warnings)]:
        yield Group(*map(alert_line, alerts))
    if dry_run:
        yield "This was a dry run. Nothing has changed."
    else:
        yield "Applied." if report.positions or changes or alerts else "Nothing has changed."


def _lines(lines: list[str]) -> Group:
    more = [_more(len(lines))] * (len(lines) > _MOST_ROWS)
    return Group(*(Text(printable(line)) for line in (*lines[:_MOST_ROWS], *more)))


def _more(count: int) -> str:
    return f"There are {count - _MOST_ROWS:,} more. --json lists them all."
