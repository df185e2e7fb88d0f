"""What `run` shows: a live table on a terminal, and elsewhere a line for each alert."""

import asyncio
import logging
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import TextIOWrapper

from rich.console import Console
from rich.live import Live

from streamrisk.model.records import Alert
from streamrisk.report.book_summary import headline, is_main
from streamrisk.report.live_table import alert_line, render
from streamrisk.service.backend import BaseBackend
from streamrisk.store.logs import decode_alert
from streamrisk.web.backend import NotReadyError

_REFRESH = 0.25
_ALERTS_SHOWN = 50
_ALERTS_A_READ = 1_000
# We log these libraries' failures once, in our own words. Unmuted, they would repeat them endlessly.
_MUTED = ("aiokafka", "faust", "mode", "kafka", "ccxt", "websockets")


class _ToStandardError(logging.Handler):
    """Looks up `sys.stderr` for each line, because the live table redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def logging_to_stderr(*, verbose: bool) -> Iterator[None]:
    handler = _ToStandardError()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    logging.getLogger().addHandler(handler)
    logging.getLogger("streamrisk").setLevel(logging.INFO)
    for name in _MUTED:
        logging.getLogger(name).setLevel(logging.INFO if verbose else logging.CRITICAL + 1)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)


class _Alerts:
    """Follows the alert log, starting `earlier` rows before the first alert of this run."""

    def __init__(self, backend: BaseBackend, earlier: int) -> None:
        self._backend = backend
        self._cursor = str(max(backend.alerts_at_start - earlier, 0))

    async def read_new(self) -> list[Alert]:
        page = await self._backend.read("alerts", self._cursor, _ALERTS_A_READ)
        self._cursor = page.cursor
        return [decode_alert(row) for row in page.rows]


async def show(backend: BaseBackend, banner: str, *, brief: bool) -> None:
    """Runs until cancelled. With `brief`, only the main alerts are printed. The live table always shows only those."""
    if isinstance(sys.stdout, TextIOWrapper):
        # A name that the terminal's encoding cannot represent must not stop the monitor.
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console()
    if console.is_terminal and not console.is_dumb_terminal:
        await _show_table(backend, banner, console)
    else:
        await _print_alerts(backend, banner, brief)


async def _show_table(backend: BaseBackend, banner: str, console: Console) -> None:
    alerts, shown = _Alerts(backend, _ALERTS_SHOWN), deque[Alert](maxlen=_ALERTS_SHOWN)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            with suppress(NotReadyError):
                shown += await alerts.read_new()
            with suppress(NotReadyError):
                snapshots = await backend.snapshots(fresh=False)
                notice = " ".join(backend.health_tracker.problems) or banner
                table = render(snapshots, list(shown), banner=notice, address=backend.address)
                # A terminal that is slow, or paused with Ctrl-S, must not block the event loop.
                await asyncio.to_thread(live.update, table, refresh=True)
            await asyncio.sleep(_REFRESH)


async def _print_alerts(backend: BaseBackend, banner: str, brief: bool) -> None:
    alerts = _Alerts(backend, 0)
    lines = [banner] if banner else []
    # A closed pipe on standard output must not stop the monitor.
    with suppress(OSError):
        while True:
            with suppress(NotReadyError):
                main_model = headline(await backend.snapshots(fresh=False)) if brief else None
                lines += [
                    alert_line(alert).plain
                    for alert in await alerts.read_new()
                    if not main_model or is_main(alert, main_model)
                ]
            if lines:
                await asyncio.to_thread(print, *lines, sep="\n", flush=True)
            lines = []
            await asyncio.sleep(_REFRESH)
