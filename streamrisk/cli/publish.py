"""`streamrisk publish`."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Inputs, Json, warn, with_inputs
from streamrisk.model.errors import InputError

if TYPE_CHECKING:
    from streamrisk.model.records import DeadLetter
    from streamrisk.model.settings import Settings

_BAD_ROWS_SHOWN = 5


@with_inputs(prices=None, risk=False)
def command(
    inputs: Inputs,
    ticks: Annotated[list[str], typer.Argument(help="Tick files, merged in time order.", show_default=False)],
    speed: Annotated[
        float | None,
        typer.Option(help="1 is real time, and 60 a minute a second. 0, or left out: as fast as possible."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="A monitor's address, in place of the settings' or of Kafka.")] = None,
    per_message: Annotated[int, typer.Option(min=1, help="Ticks in one Kafka message.")] = 1,
    as_json: Json = False,
) -> None:
    """Send tick files to the ticks topic of the settings' [kafka] section, or else to their server over HTTP.

    Above real time, no pause lasts longer than two seconds. It ends once every tick has been acknowledged.
    """
    import asyncio
    import json

    if speed and not 1e-6 <= speed <= float("inf"):
        raise InputError("--speed must be above 0. Leave it out to send as fast as possible.")
    config = inputs.config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None)
    settings, skipped = replace(inputs, config=config).settings(), Counter[str]()

    def skip(letter: "DeadLetter") -> None:
        skipped[letter.reason] += 1
        if skipped.total() <= _BAD_ROWS_SHOWN:
            warn(f"Skipped: {letter.detail}")

    sent, where = asyncio.run(_publish(settings, ticks, skip, speed, url, per_message))
    if as_json:
        print(json.dumps({"sent": sent, "skipped": skipped.total(), "to": where}))
    else:
        print(f"Sent {sent:,} ticks to {where}." + (f" Skipped {skipped.total():,} rows." if skipped else ""))


async def _publish(
    settings: "Settings",
    paths: list[str],
    skip: "Callable[[DeadLetter], None]",
    speed: float | None,
    url: str | None,
    per_message: int,
) -> tuple[int, str]:
    from streamrisk.cli.progress import progress
    from streamrisk.files.prices.ticks import stream_ticks
    from streamrisk.model.calendar import Calendar
    from streamrisk.service.publisher import local_address, publish, to_http, to_kafka

    if settings.kafka and not url:
        where, sender = f'the topic "{settings.kafka.ticks_topic}"', to_kafka(settings, settings.kafka, per_message)
    else:
        where = url or local_address(settings.server)
        sender = to_http(where, settings.server)
    async with sender as send:
        with progress("Publishing") as report:
            batches = stream_ticks(paths, settings.files, Calendar(settings.clock), skip, report)
            return await publish(batches, send, speed), where
