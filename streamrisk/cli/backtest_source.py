"""What `backtest` and `report` share: the choice of a source, and the files that they write."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamrisk.cli.options import Inputs, warn
from streamrisk.model.errors import InputError

if TYPE_CHECKING:
    from streamrisk.report.backtest_data import BacktestData, IntradayData

Live = Annotated[bool, typer.Option("--live", help="Test the live monitor's record, in place of the history.")]
ForecastsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Test another system's forecasts: columns date, var, es and pnl.")
]
BookOption = Annotated[str | None, typer.Option(help="This book only.")]
Rolling = Annotated[
    int | None,
    typer.Option(min=1, max=100_000, metavar="NUMBER", help="Outcomes in the rolling window; 250 if not set."),
]
SeriesFile = Annotated[Path | None, typer.Option("--series", metavar="FILE", help="Also write every outcome, as CSV.")]


def gather(
    inputs: Inputs, *, live: bool, forecasts: Path | None, book: str | None, rolling: int | None, full: bool
) -> "BacktestData":
    from streamrisk.analyses import backtests
    from streamrisk.cli.progress import compile_notice, progress

    chosen = inputs.overrides.get("risk", {}).keys()
    if forecasts and (live or inputs.overrides.keys() & {"history", "positions"}):
        raise InputError("--forecasts takes the place of prices, positions and --live. Give only one source.")
    if (forecasts or live) and inputs.as_of:
        raise InputError("--as-of cuts a price history, and not a record of forecasts. Leave it out.")
    if live and (fixed := sorted(chosen - {"methods", "confidence"})):
        raise InputError(
            f"--{fixed[0].replace('_', '-')} cannot change forecasts that are on record. Leave out --live."
        )
    if not (forecasts or live or inputs.settings().positions):
        raise InputError("There are no positions. Give --positions FILE, or --forecasts FILE to test another system's.")
    with compile_notice():
        if forecasts:
            found = backtests.from_forecasts(forecasts, inputs.settings(), chosen)
        elif live:
            found = backtests.from_store(inputs.setup(), chosen, full=full)
        else:
            setup = inputs.setup()
            with progress("Backtesting") as report:
                found = backtests.from_history(setup, chosen, report, full=full)
    for warning in found.warnings:
        warn(warning)
    return replace(backtests.of_book(found, book) if book else found, window=rolling or found.window)


def gather_intraday(inputs: Inputs, book: str | None, excluded: Mapping[str, object]) -> "IntradayData":
    """`excluded` has the values of the flags that do not go with --intraday."""
    from streamrisk.analyses import backtests
    from streamrisk.cli.progress import compile_notice, progress

    if given := [flag for flag, value in excluded.items() if value]:
        raise InputError(f"--intraday tests the whole of a price history, so it cannot take {given[0]}. Leave one out.")
    with compile_notice():
        setup = inputs.setup()
        with progress("Backtesting") as report:
            found = backtests.intraday_from_history(setup, inputs.overrides.get("risk", {}).keys(), book, report)
    for warning in found.warnings:
        warn(warning)
    return found


def check_outputs(inputs: Inputs, forecasts: Path | None, *outputs: Path | None) -> None:
    """Before the work is done, rather than after."""
    settings = inputs.settings()
    read = (*settings.history, settings.positions, settings.instruments, inputs.config, forecasts)
    taken = {Path(path).resolve() for path in read if path}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise InputError("This command already uses that file, and would overwrite it. Name another.", str(output))
        if output.is_dir() or not output.parent.is_dir():
            raise InputError("That is no file in a folder that exists. Name another, or make the folder.", str(output))
        taken.add(output.resolve())


def write_file(path: Path, texts: Iterable[str]) -> None:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.writelines(texts)
    except OSError as error:
        raise InputError(f"It cannot be written: {error.strerror}. Name another file.", str(path)) from None
