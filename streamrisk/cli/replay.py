"""`streamrisk replay`."""

import sys
from typing import Annotated

import typer
from msgspec import structs

from streamrisk.cli.options import Inputs, Json, warn, with_inputs
from streamrisk.model.records import Outcome


@with_inputs(prices="option")
def command(
    inputs: Inputs,
    ticks: Annotated[list[str], typer.Argument(help="Tick files, folders or globs; - is standard input.")],
    events: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A list of trades, or any instructions as JSON lines."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run tick files through the monitor's engine, from the end of the history. No live store is touched.

    With --json it prints a line for each alert and outcome as it arises, and one for each risk figure at the end.
    """
    from streamrisk.analyses.replay import LocalSession, read_events
    from streamrisk.cli.progress import compile_notice, progress
    from streamrisk.report.figures import limits_table, risk_table, zones_table
    from streamrisk.report.live_table import alert_line
    from streamrisk.report.tables import show, show_json_lines

    setup = inputs.setup()
    messages = [] if events is None else read_events(events, setup, warn)
    # JSON is written as bytes, which would run through a bar on the same screen.
    with compile_notice(), progress("Replaying", bar=not (as_json and sys.stdout.isatty())) as report:
        session = LocalSession(setup, warn)
        for records in session.replay(ticks, messages, report):
            if as_json:
                show_json_lines(records)
            elif lines := [alert_line(record) for record in records if not isinstance(record, Outcome)]:
                show(*lines, gap=False)
    snapshot = session.sum_up()
    typer.echo(f"Ticks applied: {snapshot.ticks:,}. Bars closed: {snapshot.closes:,}.", err=True)
    if as_json:
        return show_json_lines({"event": "risk", **structs.asdict(row)} for row in snapshot.risk)
    tables = (risk_table(snapshot.risk, snapshot.currency), zones_table(snapshot.zones), limits_table(snapshot.limits))
    show("")
    return show(*(table for table in tables if table.row_count))
