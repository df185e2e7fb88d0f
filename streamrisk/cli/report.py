"""`streamrisk report`."""

from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.backtest_source import (
    BookOption,
    ForecastsOption,
    Live,
    Rolling,
    SeriesFile,
    check_outputs,
    gather,
    write_file,
)
from streamrisk.cli.options import Inputs, with_inputs


@with_inputs()
def command(
    inputs: Inputs,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write.")] = Path(
        "report.html"
    ),
    live: Live = False,
    forecasts: ForecastsOption = None,
    book: BookOption = None,
    rolling: Rolling = None,
    series: SeriesFile = None,
) -> None:
    """Writes the backtests, contributions, stress losses and returns as one HTML file that needs no network."""
    from streamrisk.report.html import render
    from streamrisk.report.outcomes_csv import series_csv
    from streamrisk.report.tables import show
    from streamrisk.report.verdict import headline

    check_outputs(inputs, forecasts, output, series)
    backtests = gather(inputs, live=live, forecasts=forecasts, book=book, rolling=rolling, full=True)
    write_file(output, [render(backtests)])
    if series:
        write_file(series, series_csv(backtests.record))
    show(headline(backtests.rows), f"The report is in {output}.", gap=False)
