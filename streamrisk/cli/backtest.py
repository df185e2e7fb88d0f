"""`streamrisk backtest`."""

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
    gather_intraday,
    write_file,
)
from streamrisk.cli.options import Inputs, Json, with_inputs


@with_inputs()
def command(
    inputs: Inputs,
    live: Live = False,
    forecasts: ForecastsOption = None,
    book: BookOption = None,
    rolling: Rolling = None,
    series: SeriesFile = None,
    intraday: Annotated[
        bool, typer.Option("--intraday", help="Test the forecast at each sub-bar of an intraday history.")
    ] = False,
    tests: Annotated[bool, typer.Option("--tests", help="Also show the p-value of every test.")] = False,
    as_json: Json = False,
) -> None:
    """Tests VaR and ES against what then happened, and says which method to use."""
    from streamrisk.report.backtest_tables import backtest_tables
    from streamrisk.report.intraday_tables import intraday_tables
    from streamrisk.report.outcomes_csv import series_csv
    from streamrisk.report.tables import show, show_json

    check_outputs(inputs, forecasts, series)
    if intraday:
        found = gather_intraday(inputs, book, {"--live": live, "--forecasts": forecasts, "--rolling": rolling})
        if series:
            write_file(series, series_csv(found.record))
        return show_json(found.rows) if as_json else show(*intraday_tables(found.rows, every_test=tests))
    backtests = gather(inputs, live=live, forecasts=forecasts, book=book, rolling=rolling, full=False)
    if series:
        write_file(series, series_csv(backtests.record))
    return show_json(backtests.rows) if as_json else show(*backtest_tables(backtests.rows, every_test=tests))
