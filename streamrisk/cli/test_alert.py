"""`streamrisk test-alert`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Config
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.receivers import Receiver
from streamrisk.model.settings import Settings


def command(
    config: Config = DEFAULT_CONFIG,
    receiver: Annotated[list[str] | None, typer.Option(help="Only this receiver. May be repeated.")] = None,
    message: Annotated[str, typer.Option(help="The alert's text.")] = "This is a test. No limit has been breached.",
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a list of {receiver, type, delivered, error}.")
    ] = False,
) -> None:
    """Send a test alert to each receiver, whatever its filters, as urgently as a breach.

    No monitor need be running, and nothing is put on record. Exits with 1 if a receiver did not accept it.
    """
    import asyncio
    import json

    from streamrisk.files.config.settings import load_settings
    from streamrisk.notify.dispatch import send_test

    settings, _ = load_settings(config)
    chosen = _choose(settings, receiver or [], config)
    failures = asyncio.run(send_test(chosen, settings, message))
    if as_json:
        rows = [
            {"receiver": each.name, "type": each.type, "delivered": failure is None, "error": failure}
            for each, failure in zip(chosen, failures, strict=True)
        ]
        print(json.dumps(rows))
    else:
        for each, failure in zip(chosen, failures, strict=True):
            print(f"{each.name} ({each.type}): {f'FAILED: {failure}' if failure else 'delivered'}")
    if any(failures):
        sys.exit(1)


def _choose(settings: Settings, names: list[str], config: Path) -> list[Receiver]:
    known = [receiver.name for receiver in settings.receivers]
    if not known:
        raise InputError("There is no receiver. Add a [[receivers]] entry with a name, a type and a url.", str(config))
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known) or f" There are: {', '.join(known)}."
            raise InputError(f'There is no receiver "{name}".{hint}', str(config))
    return [receiver for receiver in settings.receivers if not names or receiver.name in names]
