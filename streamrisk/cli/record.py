"""`streamrisk record`."""

from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.options import DEFAULT_CONFIG, Config
from streamrisk.model.errors import InputError
from streamrisk.model.times import SECOND, duration


def command(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist.", show_default=False)],
    config: Config = DEFAULT_CONFIG,
    source: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this source. It may repeat.")] = None,
    span: Annotated[str | None, typer.Option("--duration", help="Stop after this long, such as 10m.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many ticks or messages.")] = None,
    messages: Annotated[
        bool, typer.Option("--messages", help="Save a websocket's messages as they came, for `inspect`.")
    ] = False,
) -> None:
    """Save the ticks of the settings' [[sources]] as a CSV file that `replay` reads, until Ctrl-C or SIGTERM.

    It needs no running monitor, and leaves any store alone.
    """
    from streamrisk.files.config.settings import load_settings
    from streamrisk.service.recorder import Recorder
    from streamrisk.service.sources.feeds import chosen_sources
    from streamrisk.service.until_stopped import run_until_stopped

    settings, seconds = load_settings(config)[0], duration(span, "--duration") / SECOND if span else None
    sources = chosen_sources(settings, source or ())
    if messages and [each.type for each in sources] != ["websocket"]:
        raise InputError("--messages is for one source of type websocket. Name it with --source.")
    recorder = Recorder(settings, sources, count, messages)
    try:
        with file.open("x", encoding="utf-8") as opened:
            try:
                run_until_stopped(recorder.run(opened, seconds))
            finally:
                if not recorder.count:
                    file.unlink()
    except OSError as error:
        cause = "It exists, and is left as it is" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{cause}. Name another file.", str(file)) from None
    what, rejected = "messages" if messages else "ticks", f" {recorder.rejected:,} could not be read."
    if not recorder.count:
        raise InputError(f"No {what} arrived, so nothing was saved.{rejected * bool(recorder.rejected)}")
    print(f"Saved {recorder.count:,} {what} in {file}.{rejected * bool(recorder.rejected)}")
