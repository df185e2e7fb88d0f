"""`streamrisk cfar`."""

from datetime import datetime
from typing import Annotated

import typer

from streamrisk.cli.options import Inputs, Json, warn, with_inputs
from streamrisk.model.flows import FLOW_SETTINGS, FlowOptions, Period, SpotDistribution

_USUAL = FlowOptions()


@with_inputs(prices=None, risk=FLOW_SETTINGS)
def command(
    inputs: Inputs,
    flows: Annotated[str, typer.Argument(help="years or date, symbol, quantity, forward and volatility.")],
    distribution: Annotated[SpotDistribution, typer.Option(help="Of the spot prices.")] = _USUAL.distribution,
    period: Annotated[Period, typer.Option(help="What the flows are grouped by.")] = _USUAL.period,
    history: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Prices, to estimate volatility and correlation from.")
    ] = None,
    as_of: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="The day that dates count from. Default: today.")
    ] = None,
    simulations: Annotated[int, typer.Option(help="Simulated paths.")] = _USUAL.simulations,
    as_json: Json = False,
) -> None:
    """Cash-flow-at-risk: the expected sum of future flows less its tail outcome, for each period and in total.

    A cost has a negative quantity. The optional columns hedged or hedge_ratio, and hedge_price, fix the price of part
    of a flow, and amount is a fixed sum.
    """
    from streamrisk.analyses.cashflow import assess_flows
    from streamrisk.cli.progress import compile_notice
    from streamrisk.report.tables import level, money, number, show, show_json, table

    day = as_of.date() if as_of else None
    options = FlowOptions(distribution=distribution, period=period, as_of=day, simulations=simulations)
    with compile_notice():
        rows = assess_flows(flows, history or (), inputs.settings(), options, warn)
    if as_json:
        return show_json(rows)
    cells = (
        [
            *(row.period, level(row.confidence)),
            *map(money, (row.expected, row.tail, row.at_risk, row.shortfall)),
            number(row.standard_error, 3),
        ]
        for row in rows
    )
    headers = ["Period", "Level", "Expected", "Tail outcome", "At risk", "Shortfall", "Standard error"]
    return show(table(f"Cash flow on {simulations:,} {distribution} paths", headers, cells, left=2, keys=1))
