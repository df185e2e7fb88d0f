"""`streamrisk bridge`."""

from typing import Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Config


def command(
    config: Config = DEFAULT_CONFIG,
    source: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this source. It may repeat.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also show what Kafka's clients log.")] = False,
) -> None:
    """Read the settings' [[sources]] for a cluster, until Ctrl-C or SIGTERM.

    Their ticks go to the ticks topic, and their history and terms to the events topic. Run one bridge for each source.
    """
    from streamrisk.files.config.settings import load_settings
    from streamrisk.service.bridge import run_bridge
    from streamrisk.service.sources.feeds import chosen_sources
    from streamrisk.service.until_stopped import run_until_stopped

    settings = load_settings(config)[0]
    run_until_stopped(run_bridge(settings, chosen_sources(settings, source or ())), verbose=verbose)
