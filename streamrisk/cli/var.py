"""`streamrisk var`."""

from typing import Annotated

import typer

from streamrisk.cli.options import Inputs, Json, OneBook, warn, with_inputs


@with_inputs()
def command(
    inputs: Inputs,
    book: OneBook = None,
    sensitivities: Annotated[
        bool,
        typer.Option("--sensitivities", help="Show value, exposure, delta, gamma, vega, DV01, theta and beta instead."),
    ] = False,
    as_json: Json = False,
) -> None:
    """VaR and expected shortfall of every book at the history's last close, with the methods side by side."""
    from streamrisk.analyses import queries
    from streamrisk.cli.progress import compile_notice
    from streamrisk.model.calendar import Calendar
    from streamrisk.report.figures import books_table, risk_table
    from streamrisk.report.tables import show, show_json

    setup = inputs.setup()
    currency = setup.settings.currency
    with compile_notice():
        if sensitivities:
            books = queries.sensitivities(setup, book, warn)
            return show_json(books) if as_json else show(books_table(books, currency))
        rows = queries.risk(queries.risk_view(setup, inputs.overrides.get("risk", ()), warn), book, warn)
    if as_json:
        return show_json(rows)
    last = Calendar(setup.settings.clock).label(setup.history.closes[-1])
    return show(risk_table(rows, currency), f"As of {last}, with {rows[0].observations:,} returns.")
