"""The running monitor in a terminal: the worst book first, cut to fit the screen."""

from collections.abc import Sequence
from dataclasses import dataclass

from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from streamrisk.model.records import Alert, LimitAlert
from streamrisk.model.results import LimitStatus, Snapshot
from streamrisk.report.book_summary import BookSummary, headline, is_main, limit_name, standings

_BAR = 10
_RAISED = ("breach", "warning")
_ALERT_LINES = 6
_STYLES = {
    "breach": "bold white on red",
    "warning": "bold yellow",
    "unjudged": "bold magenta",
    "unknown": "bold magenta",
    "resolved": "green",
}
_ZONES = {"green": "green", "amber": "yellow", "red": "bold red"}


def render(
    snapshots: Sequence[Snapshot], alerts: Sequence[Alert], *, banner: str = "", address: str = ""
) -> RenderableType:
    """Lays out the screen to fit the console that prints it. `alerts` are the most recent ones, oldest first."""
    return _Screen(snapshots, alerts, banner, address)


def alert_line(alert: Alert) -> Text:
    """One alert on one line."""
    if isinstance(alert, LimitAlert):
        word: str = alert.state
        cause = f"{alert.cause} {alert.symbol}" if alert.symbol else alert.cause
        figures = f"{_amount(alert.value, alert.unit)} against {_amount(alert.limit, alert.unit)}"
        text = f"{alert.book}: {limit_name(alert)} {figures} ({cause}{', partial' * alert.partial})"
    else:
        word, text = "resolved" if alert.state == "resolved" else alert.problem, alert.message
    return Text.assemble((_time(alert.timestamp), "dim"), " ", (word.upper(), _STYLES[alert.state]), " ", text)


def _time(instant: str) -> str:
    return instant[:19].replace("T", " ")


def _amount(number: float | None, unit: str = "money") -> str:
    if number is None:
        return "n/a"
    if unit == "ratio":
        return f"{number:.2f}×"
    return f"{number:.1%}" if unit == "share" else f"{number:z,.{0 if abs(number) >= 100 else 2}f}"


def _used(limit: LimitStatus | None, width: int) -> str:
    if limit is None:
        return ""
    if limit.utilisation is None:
        return "n/a"
    filled = round(max(0.0, min(1.0, limit.utilisation)) * width)
    return f"{'█' * filled}{'░' * (width - filled)} {limit.utilisation:4.0%}".lstrip()


def _state(book: BookSummary) -> Text:
    seen = " ack" if book.limit and book.limit.acknowledged else ""
    word = book.state.upper() if book.state in _STYLES else book.state if book.limit else ""
    return Text.assemble((word, _STYLES.get(book.state, "")), seen, (" STALE" if book.stale else "", "bold magenta"))


def _line(text: Text) -> Text:
    text.no_wrap, text.overflow = True, "ellipsis"
    return text


@dataclass(frozen=True)
class _Screen:
    snapshots: Sequence[Snapshot]
    alerts: Sequence[Alert]
    banner: str
    address: str

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        head = [_line(line) for line in self._head()]
        yield from head
        if not self.snapshots:
            return
        # Four more lines are reserved: the table's header, two blank lines and the cursor's line.
        room = options.size.height - len(head) - 4
        headline_key = headline(self.snapshots)
        latest = [alert for alert in reversed(self.alerts) if is_main(alert, headline_key)][
            : max(0, min(_ALERT_LINES, room // 3))
        ]
        room = max(2, room - len(latest))
        books = sorted(standings(self.snapshots), key=BookSummary.urgency)
        shown = books if len(books) <= room else books[: room - 1]
        yield Text()
        yield self._table(shown, options.max_width)
        if len(shown) < len(books):
            yield _line(Text(f"and {len(books) - len(shown):,} more books, none worse than these", "dim"))
        if latest:
            yield Text()
            yield from (_line(alert_line(alert)) for alert in latest)

    def _head(self) -> list[Text]:
        lines = [Text.assemble(("streamrisk", "bold"), "  ", (self.address, "underline"))]
        if self.banner:
            lines.append(Text(self.banner, "cyan"))
        if not self.snapshots:
            return [*lines, Text("Waiting for the first figures.")]
        slowest = min(self.snapshots, key=lambda snapshot: snapshot.clock or "")
        states: list[str] = [limit.state for snapshot in self.snapshots for limit in snapshot.limits]
        counts = [(f"{states.count(state)} in {state}", _STYLES[state] if state in states else "") for state in _RAISED]
        clock = f"{_time(slowest.clock)} UTC" if slowest.clock else "no tick yet"
        ticks = f"{max(snapshot.ticks for snapshot in self.snapshots):,} ticks"
        lines.append(Text.assemble(f"{clock}  {ticks}  limits: ", counts[0], ", ", counts[1]))
        method, confidence = headline(self.snapshots)
        caption = f"VaR and ES: {method}, {confidence * 100:g}%, in {slowest.currency}"
        if slowest.observations < slowest.window:
            caption += f", on {slowest.observations:,} of {slowest.window:,} bars"
        lines.append(Text(caption, "dim"))
        if stale := sorted({symbol for snapshot in self.snapshots for symbol in snapshot.stale}):
            lines.append(Text(f"STALE prices ({len(stale)}): {', '.join(stale[:20])}", "bold magenta"))
        return lines

    def _table(self, books: list[BookSummary], width: int) -> Table:
        columns: dict[str, list[Text]] = {
            "Book": [Text(book.book) for book in books],
            "State": [_state(book) for book in books],
            "Limit": [Text(limit_name(book.limit) if book.limit else "") for book in books],
            "Used": [Text(_used(book.limit, _BAR if width >= 100 else 0)) for book in books],
            "VaR": [Text(_amount(book.var)) for book in books],
            "ES": [Text(_amount(book.es)) for book in books],
            "P&L": [Text(_amount(book.pnl)) for book in books],
            "Zone": [
                Text(f"{book.zone} {book.exceptions}", _ZONES[book.zone]) if book.zone else Text() for book in books
            ],
        }
        widths = {name: max(len(name), *(cell.cell_len for cell in cells), 0) + 2 for name, cells in columns.items()}
        widths["Book"] = min(widths["Book"], max(12, width // 3))
        # Numbers are never truncated. Whole columns are dropped first, and then book names are shortened.
        for name in ("Limit", "ES", "P&L", "Zone"):
            if sum(widths.values()) - 2 > width:
                del widths[name]
        table = Table(box=None, pad_edge=False, header_style="bold dim")
        spare = width + 2 - sum(widths.values()) + widths["Book"] - 2
        table.add_column("Book", no_wrap=True, max_width=max(4, spare))
        for name in list(widths)[1:]:
            table.add_column(name, no_wrap=True, justify="left" if name in ("State", "Limit", "Zone") else "right")
        for cells in zip(*(columns[name] for name in widths), strict=True):
            table.add_row(*cells)
        return table
