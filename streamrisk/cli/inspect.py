"""`streamrisk inspect`: how a file, or a sample of messages, is read."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Inputs, Json, warn, with_inputs
from streamrisk.model.errors import InputError

if TYPE_CHECKING:
    from streamrisk.model.settings import Settings

_MESSAGES_SHOWN = 20
_REASONS_SHOWN = 20


@with_inputs(prices=None, risk=False)
def command(
    inputs: Inputs,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs; - is standard input.")
    ],
    kind: Annotated[
        Literal["prices", "positions", "instruments", "trades", "messages"] | None,
        typer.Option(help="What the file holds, where its header does not show it."),
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="The websocket source or the topic that messages are from.")
    ] = None,
    calendar: Annotated[str | None, typer.Option(metavar="TEXT", help="The days that are bars, as in [clock].")] = None,
    as_json: Json = False,
) -> None:
    """Show how a file is read: the columns chosen, the rows used, and the rows skipped with the reason.

    For sample messages, it shows the ticks that the settings' mapping gives, and why any message gives none.
    """
    from streamrisk.analyses.samples import inspect_samples, sample_reader
    from streamrisk.report.tables import printable

    if (source or kind == "messages") and not inputs.config and DEFAULT_CONFIG.exists():
        inputs = replace(inputs, config=DEFAULT_CONFIG)
    if calendar:
        inputs = replace(inputs, overrides={**inputs.overrides, "clock": {"calendar": calendar}})
    settings = inputs.settings()
    account = None if source or kind == "messages" else _as_tables(files, settings, kind)
    account = account or inspect_samples(files, settings, sample_reader(settings, source))
    lines = _message_lines(account) if account["kind"] == "messages" else _lines(account)
    typer.echo(json.dumps(account, indent=2) if as_json else "\n".join(map(printable, lines)))
    for warning in account.get("warnings", ()):
        warn(warning)


def _as_tables(files: list[str], settings: "Settings", kind: Any) -> dict[str, Any] | None:
    """None if the files are messages."""
    from streamrisk.analyses.samples import likelihood
    from streamrisk.files.inspection import inspect_files
    from streamrisk.model.calendar import Calendar

    if (are_messages := "no" if kind else likelihood(files, settings)) == "yes":
        return None
    try:
        return inspect_files(files, settings.files, Calendar(settings.clock), kind, settings.currency)
    except InputError:
        if are_messages == "maybe":
            return None
        raise


def _message_lines(account: dict[str, Any]) -> Iterator[str]:
    messages, what = account["messages"], "ticks" if "ticks" in account else "trades"
    counts = f"{len(account[what]):,} {what}, {account['passed_over']:,} passed over, {account['rejected']:,} rejected"
    yield f'{len(messages):,} {account["format"]} messages of "{account["source"]}": {counts}'
    rows = [{"line": message["line"], **row} for message in messages for row in message[what]]
    if rows:
        half, keys = _MESSAGES_SHOWN // 2, list({key: None for row in rows for key in row if row[key] is not None})
        shown = rows if len(rows) <= _MESSAGES_SHOWN else [*rows[:half], {"line": "..."}, *rows[-half:]]
        yield ""
        yield from _aligned([keys, *([_shown(row.get(key)) for key in keys] for row in shown)])
    faults = [(f"rejected as {e['reason']}", e["detail"], m["line"]) for m in messages for e in m["rejected"]]
    faults += [("passed over", each["passed_over"], each["line"]) for each in messages if each["passed_over"]]
    times, firsts = Counter(fault[:2] for fault in faults), {fault[:2]: fault[2] for fault in reversed(faults)}
    table = [[f"{count:,}", fault[0], f"first on line {firsts[fault]}", fault[1]] for fault, count in times.items()]
    yield from ["", *_aligned(table[:_REASONS_SHOWN])] if table else ()
    if len(table) > _REASONS_SHOWN or len(rows) > _MESSAGES_SHOWN:
        yield from ("", "--json lists every message.")


def _lines(account: dict[str, Any]) -> Iterator[str]:
    for file in account["files"]:
        yield f"{file['file']}: {account['kind']}, {file['format']}"
        facts = {f"{key} from": name for key, name in file["columns"].items()}
        facts |= {"dates": file.get("dates"), "time zone": file.get("timezone"), "decimal mark": file.get("decimal")}
        counts = ", ".join(f"{count:,} {reason}" for reason, count in file["rows_skipped"].items())
        facts |= {"rows used": f"{file['rows_used']:,}", "skipped": counts or "none"}
        yield from _aligned([["", label, fact] for label, fact in facts.items() if fact])
        yield from _aligned(
            [["  ", f"line {skip['line']}", skip["reason"], skip["text"][:70]] for skip in file["skipped"]]
        )
        yield ""
    rows = account.get(account["kind"]) or [
        {"symbol": symbol, "prices": each["count"]}
        | {"first": each["first"]["timestamp"], "first price": each["first"]["price"]}
        | {"last": each["last"]["timestamp"], "last price": each["last"]["price"]}
        for symbol, each in account.get("symbols", {}).items()
    ]
    keys = list({key: None for row in rows for key, value in row.items() if value not in (None, "", (), [])})
    yield from _aligned([keys, *([_shown(row.get(key)) for key in keys] for row in rows)])
    for total in account.get("totals", ()):
        yield ""
        yield f"Value in {total['currency']}: {total['file']:,.2f} by the file, and {total['ours']:,.2f} as it is read."


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return " ".join(f"{years:g}:{symbol}" for years, symbol in value)
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value or "")


def _aligned(rows: list[list[str]]) -> Iterable[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
