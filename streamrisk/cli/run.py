"""`streamrisk run`."""

import os
from dataclasses import replace
from typing import Annotated

import typer

from streamrisk.cli.options import Inputs, warn, with_inputs


@with_inputs(prices="option")
def command(
    inputs: Inputs,
    host: Annotated[str | None, typer.Option(help="The address to serve on, in place of the settings'.")] = None,
    port: Annotated[int | None, typer.Option(help="The port to serve on. 0 takes a free one.")] = None,
    accept_gap: Annotated[
        bool, typer.Option("--accept-gap", help="Carry on although the store or Kafka has lost part of the record.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also show what Faust and Kafka's clients log.")] = False,
) -> None:
    """Run the live monitor until Ctrl-C or SIGTERM, carrying on from what its store holds.

    With a [kafka] section it is a worker of a cluster. Without one it reads the settings' [[sources]], and takes ticks
    over HTTP and JSON lines on standard input.
    """
    # After each snapshot, BLAS's own threads would spin on the cores that the feed needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    server = {key: value for key, value in {"host": host, "port": port}.items() if value is not None}
    inputs = replace(inputs, overrides={**inputs.overrides, "server": server} if server else inputs.overrides)
    settings = inputs.settings()
    if any(source.follows_holdings for source in settings.sources):
        import asyncio

        from streamrisk.service.sources.feeds import fetch_histories

        typer.echo("Bringing the history up to date.", err=True)
        for warning in asyncio.run(fetch_histories(settings)):
            warn(warning)
    setup = inputs.setup()

    from streamrisk.service.run import run_monitor

    run_monitor(setup, accept_gap=accept_gap, verbose=verbose)
