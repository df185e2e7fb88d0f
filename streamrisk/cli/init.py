"""`streamrisk init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from streamrisk.cli.options import warn
from streamrisk.model.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Made if it does not exist.")] = Path(),
    source: Annotated[str | None, typer.Option(help="yahoo, or ccxt:VENUE such as ccxt:okx.")] = None,
    positions: Annotated[Path | None, typer.Option(metavar="FILE", help="Your holdings, for --source.")] = None,
    instruments: Annotated[Path | None, typer.Option(metavar="FILE", help="Terms that the source lacks.")] = None,
    currency: Annotated[str | None, typer.Option(help="The base currency, if not that of the holdings.")] = None,
    url: Annotated[str | None, typer.Option(help="A server in place of the source's streams.")] = None,
    rest_url: Annotated[str | None, typer.Option(help="A server in place of the source's HTTP API.")] = None,
) -> None:
    """Write a commented, working streamrisk.toml. No file is ever overwritten.

    With --source and --positions, it fetches the history of your holdings, and sets limits from today's VaR. Without
    them, it also writes the sample positions, instruments, history and ticks of `streamrisk demo`.
    """
    if not (source or positions or instruments or currency or url or rest_url):
        _with_samples(folder)
        return
    if not (source and positions):
        raise InputError("Give both --source and --positions, as in `--source yahoo --positions holdings.csv`.")
    kind, _, venue = source.strip().lower().partition(":")
    if (kind, bool(venue)) not in (("yahoo", False), ("ccxt", True)):
        raise InputError(f'--source cannot be "{source}". Give yahoo, or ccxt:VENUE such as ccxt:okx.')
    entry = {"name": venue or kind, "type": kind, "venue": venue, "url": url, "rest_url": rest_url}
    files = {"positions": positions} | ({"instruments": instruments} if instruments else {})
    _with_source(folder, {key: value for key, value in entry.items() if value}, files, currency)


def _with_source(folder: Path, source: dict[str, str], files: dict[str, Path], currency: str | None) -> None:
    import asyncio

    from streamrisk.analyses.starter import CONFIDENCE, STARTER_METHOD, starter_settings
    from streamrisk.demo.samples import SETTINGS, write_new
    from streamrisk.report.tables import printable

    if (folder / SETTINGS).exists():
        message = "It exists, and is left as it is. Name another folder: `streamrisk init DIR`."
        raise InputError(message, str(folder / SETTINGS))
    starter = asyncio.run(starter_settings(folder, source, files, currency, warn))
    write_new(folder, {SETTINGS: starter.text})
    print(f"Wrote {SETTINGS} in {folder.resolve()}, with the base currency {starter.currency}.")
    for row in (row for row in starter.risk if row.var is not None):
        print(printable(f"{row.book}: the {CONFIDENCE:.0%} {STARTER_METHOD} VaR is {row.var:,.2f}."))
    print("Its limits start from that figure. Set your own.\n\nNext:")
    if folder.resolve() != Path.cwd():
        print(f"  cd {shlex.quote(str(folder))}")
    print("  streamrisk run")


def _with_samples(folder: Path) -> None:
    from streamrisk.demo.samples import SETTINGS, TICKS, write_samples
    from streamrisk.demo.story import autumn_2008

    written = write_samples(folder, autumn_2008(), ticks=True)
    steps = {
        f"var -c {SETTINGS}": "VaR and ES at the last close",
        f"replay {TICKS} -c {SETTINGS}": "the alerts of autumn 2008",
        f"run -c {SETTINGS}": "the live monitor and its page",
        f"publish {TICKS} -c {SETTINGS}": "feeds it, from a second terminal",
        f"backtest -c {SETTINGS}": "how each method has held up",
    }
    print(f"Wrote {', '.join(path.name for path in written)} in {folder.resolve()}.")
    print("The firm is made up. The daily closes are real, and the ticks between them are simulated.\n\nNext:")
    if folder.resolve() != Path.cwd():
        print(f"  cd {shlex.quote(str(folder))}")
    width = max(map(len, steps))
    for step, purpose in steps.items():
        print(f"  streamrisk {step:<{width}}  # {purpose}")
