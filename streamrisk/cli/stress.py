"""`streamrisk stress`."""

from typing import Annotated, Any

import typer

from streamrisk.cli.options import Inputs, Json, OneBook, warn, with_inputs
from streamrisk.model.errors import InputError

_NAME = "ad hoc"


def _option(metavar: str, about: str) -> Any:
    return typer.Option(metavar=metavar, help=about)


@with_inputs(risk=("window", "uncovered"))
def command(
    inputs: Inputs,
    shock: Annotated[
        list[str] | None, _option("SYMBOL=CHANGE", "A relative shock to a symbol or glob: IBM=-20%. Repeat the flag.")
    ] = None,
    shift: Annotated[list[str] | None, _option("SYMBOL=AMOUNT", "A shock in the symbol's own units: WTI=-30.")] = None,
    shock_prices: Annotated[str | None, _option("CHANGE", "Of every share and future: -20%.")] = None,
    shock_fx: Annotated[str | None, _option("CHANGE", "Of every foreign currency against the base.")] = None,
    shock_volatility: Annotated[str | None, _option("CHANGE", "Of implied volatility: 50% takes 20 to 30.")] = None,
    shift_rates: Annotated[str | None, _option("AMOUNT", "Of every yield and rate: 1% is 100 basis points.")] = None,
    start: Annotated[str | None, _option("DATE", "Replay the history's moves from this close...")] = None,
    end: Annotated[str | None, _option("DATE", "...to this one.")] = None,
    propagate: Annotated[
        bool, typer.Option("--propagate", help="Carry the shocks to the other factors by their covariance.")
    ] = False,
    worst: Annotated[int, typer.Option(min=0, help="How many of the window's worst bars to show.")] = 5,
    book: OneBook = None,
    as_json: Json = False,
) -> None:
    """Losses in the settings' scenarios, in one that the flags make up, and in the window's worst bars."""
    from streamrisk.analyses import queries
    from streamrisk.cli.progress import compile_notice
    from streamrisk.report.figures import stress_table
    from streamrisk.report.tables import show, show_json

    flags: dict[str, object] = {"shocks": _pairs("--shock", shock), "shifts": _pairs("--shift", shift)}
    flags |= {"prices": shock_prices, "fx": shock_fx, "volatility": shock_volatility, "rates": shift_rates}
    flags |= {"start": start, "end": end, "propagate": propagate}
    given = {key: value for key, value in flags.items() if value}
    setup = inputs.setup()
    with compile_notice():
        rows = queries.stress(setup, [{"name": _NAME, **given}] if given else [], book, worst, warn)
    if as_json:
        return show_json(rows)
    titles = {"named": "Losses in {}", "historical": "Losses in {} if the window's worst bars came again"}
    groups = {title: [row for row in rows if row.kind == kind] for kind, title in titles.items()}
    return show(*(stress_table(title.format(setup.settings.currency), own) for title, own in groups.items() if own))


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = [item.rpartition("=") for text in given or () for item in text.split(",")]
    if not all(symbol.strip() for symbol, _, _ in pairs):
        raise InputError(f"{flag} takes a symbol and a number. Write it like {flag} IBM=-0.2.")
    return {symbol.strip(): size for symbol, _, size in pairs}
