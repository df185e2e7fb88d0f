"""`streamrisk allocate`."""

from typing import Annotated

import typer

from streamrisk.cli.options import Inputs, Json, OneBook, warn, with_inputs


@with_inputs()
def command(
    inputs: Inputs,
    book: OneBook = None,
    by: Annotated[
        str, typer.Option(help="position, book, or a column of the instruments file, such as sector.")
    ] = "position",
    explain: Annotated[
        bool, typer.Option("--explain", help="Split the last bar's change of VaR into its causes instead.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Split each book's ES and VaR among its positions, sub-books or slices, largest first. The parts add up."""
    from streamrisk.analyses import queries
    from streamrisk.cli.progress import compile_notice
    from streamrisk.report.figures import allocation_table, change_table
    from streamrisk.report.tables import show, show_json

    setup = inputs.setup()
    currency = setup.settings.currency
    with compile_notice():
        view = queries.risk_view(setup, inputs.overrides.get("risk", ()), warn)
        if explain:
            changes = queries.changes(view, book, warn)
            return show_json(changes) if as_json else show(change_table(changes, currency))
        rows = queries.allocation(view, book, by, warn)
    return show_json(rows) if as_json else show(allocation_table(rows, currency))
