"""`streamrisk import`."""

from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Config


def command(
    file: Annotated[Path, typer.Argument(help="A backup from `streamrisk export`.", show_default=False)],
    config: Config = DEFAULT_CONFIG,
    replace: Annotated[bool, typer.Option("--replace", help="Discard what the store holds now.")] = False,
) -> None:
    """Restore the store from a backup, into the embedded store or the Redis of the settings. Stop all workers first."""
    import asyncio

    from streamrisk.files.config.settings import load_settings
    from streamrisk.store.backup import import_store

    keys = asyncio.run(import_store(load_settings(config)[0], file, replace=replace))
    print(f"Restored {keys:,} keys from {file}.")
