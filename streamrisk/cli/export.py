"""`streamrisk export`."""

from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Config


def command(
    file: Annotated[Path, typer.Argument(help="The backup to write, such as backup.jsonl.gz.", show_default=False)],
    config: Config = DEFAULT_CONFIG,
) -> None:
    """Back up the whole store: state, offsets, logs and delivery. The monitor may be running."""
    import asyncio

    from streamrisk.files.config.settings import load_settings
    from streamrisk.store.backup import export_store

    keys = asyncio.run(export_store(load_settings(config)[0], file))
    print(f"Wrote {keys:,} keys to {file}.")
