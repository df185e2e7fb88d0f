"""`streamrisk load`."""

from dataclasses import replace
from typing import Annotated, Literal

import typer
from msgspec import structs

from streamrisk.cli.options import DEFAULT_CONFIG, Inputs, Json, warn, with_inputs
from streamrisk.model.errors import InputError


@with_inputs(prices=None, risk=False)
def command(
    inputs: Inputs,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="Positions, trades, instruments, prices, instructions as JSON, or a settings file for its limits.",
        ),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print what would change, and change nothing.")] = False,
    restate: Annotated[bool, typer.Option("--restate", help="Let the closes replace stored ones.")] = False,
    confirm: Annotated[bool, typer.Option("--confirm", help="Accept positions that drop most of the firm.")] = False,
    partial: Annotated[bool, typer.Option("--partial", help="Leave alone the books that the file lacks.")] = False,
    time: Annotated[
        str | None,
        typer.Option("--as-of", help="The date or time at which the positions are the whole firm."),
    ] = None,
    kind: Annotated[
        Literal["positions", "trades", "instruments", "prices", "instructions", "limits"] | None,
        typer.Option(help="What the files hold, where their headers do not show it."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="The monitor's address, in place of the settings'.")] = None,
    as_json: Json = False,
) -> None:
    """Send files to a running monitor, and print what changed. They are applied together, or not at all."""
    import asyncio

    from streamrisk.analyses.load import by_kind, load_request
    from streamrisk.model.times import written_time
    from streamrisk.report.load_report import load_parts
    from streamrisk.report.tables import show, show_json
    from streamrisk.service.publisher import local_address, post_load

    config = inputs.config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None)
    settings = replace(inputs, config=config).settings()
    paths = by_kind(files, settings, kind)
    for flag, is_given, needed in (
        ("--as-of", time, "positions"),
        ("--partial", partial, "positions"),
        ("--restate", restate, "prices"),
    ):
        if is_given and needed not in paths:
            raise InputError(f"{flag} is for {needed}, and no file is taken for that. Leave it out, or give --kind.")
    if time:
        written_time(time, "--as-of")
        settings = structs.replace(settings, positions_as_of=time)
    request = load_request(paths, settings, config, warn)
    contents = request.files and structs.replace(request.files, restate=restate, confirmed=confirm, is_partial=partial)
    request = structs.replace(request, files=contents, dry_run=dry_run)
    report = asyncio.run(post_load(url or local_address(settings.server), settings.server, request))
    if as_json:
        show_json(report)
    else:
        show(*load_parts(report, {path: kind for kind, own in paths.items() for path in own}, dry_run=dry_run))
    for warning in report.warnings:
        warn(warning)
