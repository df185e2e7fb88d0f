"""`streamrisk describe`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streamrisk.cli.options import Inputs, Json, with_inputs

if TYPE_CHECKING:
    from streamrisk.risk.measures.describe import Description


@with_inputs(risk=False)
def command(
    inputs: Inputs,
    confidence: Annotated[float, typer.Option(help="Of the mean's interval.")] = 0.95,
    returns: Annotated[Literal["simple", "log"], typer.Option(help="The kind of returns.")] = "simple",
    as_json: Json = False,
) -> None:
    """Statistics of each symbol's closing prices and of its returns, by Excel's definitions."""
    from streamrisk.analyses.queries import descriptions
    from streamrisk.report.tables import number, show, show_json, table

    rows = descriptions(inputs.setup(need_positions=False), confidence, logs=returns == "log")
    if as_json:
        return show_json(rows)
    tables = []
    for prices, moves in zip(rows[::2], rows[1::2], strict=True):
        pairs = zip(_lines(prices), _lines(moves), strict=True)
        cells = ([name, number(first, 8), number(second)] for (name, first), (_, second) in pairs)
        tables.append(table(prices.symbol, ["", prices.series, moves.series], cells))
    return show(*tables)


def _lines(row: "Description") -> Iterator[tuple[str, float | None]]:
    names = ("count", "mean", "standard_error", "median", "standard_deviation", "skewness", "excess_kurtosis")
    for name in (*names, "range", "minimum", "maximum", "sum"):
        yield name.replace("_", " ").capitalize(), getattr(row, name)
    for side, edge in zip(("from", "to"), row.interval or (None, None), strict=True):
        yield f"Mean at {row.confidence * 100:g}%, {side}", edge
    yield "Jarque–Bera", row.jarque_bera
    yield "Its p-value", row.p_value
