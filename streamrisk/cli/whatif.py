"""`streamrisk whatif`."""

import csv
from typing import Annotated

import typer

from streamrisk.cli.options import Inputs, Json, warn, with_inputs
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Position


@with_inputs()
def command(
    inputs: Inputs,
    trade: Annotated[
        list[str] | None,
        typer.Option(metavar="[BOOK,]SYMBOL,QUANTITY", help="A proposed trade; a sale is negative. Repeat the flag."),
    ] = None,
    trades: Annotated[
        str | None, typer.Option(metavar="FILE", help="Proposed trades, laid out like a positions file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """The figures and limit states after proposed trades, and the smallest cut that ends each breach.

    Nothing is changed. Without a trade it shows the limits as they stand.
    """
    from streamrisk.analyses import queries
    from streamrisk.cli.progress import compile_notice
    from streamrisk.report.figures import whatif_tables
    from streamrisk.report.tables import show, show_json

    typed = [_parse(text) for text in trade or ()]
    setup = inputs.setup()
    filed = queries.read_trades(trades, setup.settings.files)
    with compile_notice():
        result = queries.whatif(setup, [*filed, *typed], warn)
    return show_json(result) if as_json else show(*whatif_tables(result, setup.settings.currency))


def _parse(text: str) -> Position:
    place = f'--trade "{text}"'
    try:
        *books, symbol, quantity = (cell.strip() for cell in next(csv.reader([text])))
        (book,) = books or [DEFAULT_BOOK]
        return Position(book, symbol, float(quantity), place=place)
    except InputError as error:
        raise InputError(error.message, place) from None
    except (ValueError, csv.Error):
        raise InputError("This is no trade. Write it like firm/tech,IBM,-100 or IBM,-100.", place) from None
