"""Notices a feed that names the holdings otherwise than the book does. The monitor would ignore its ticks."""

import asyncio
import re
import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from streamrisk.model.settings import Settings
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import MIN_TIME, MINUTE, SECOND, duration
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.service.sources.connection import Link
from streamrisk.service.sources.holdings import HeldSymbols
from streamrisk.service.sources.source import TickSink

_CHECK_EVERY = 1.0
_QUOTE = re.compile(r"(USD[TC]?|EUR)$")


async def watch_aliases(sink: TickSink, source: SourceSettings, link: Link, links: Sequence[Link]) -> None:
    """Runs until cancelled. A symbol has `silent_after` to get a price, from any source or from outside."""
    began, patience = time.time_ns(), (duration(source.silent_after) or 2 * MINUTE) / SECOND
    needed_since: dict[str, float] = {}
    known, judged = None, None
    reported: list[str] = []
    while True:
        await asyncio.sleep(min(_CHECK_EVERY, patience))
        with suppress(ConnectionError):  # the monitor itself reports an outage of its store
            if not link.received:
                continue
            holdings, now = await sink.held(), time.monotonic()
            if holdings != known:
                known = holdings
                needed_since = {s: needed_since.get(s, now) for s in _needed(sink.setup.settings, holdings)}
            unpriced = {s for s in needed_since if not any(s in each.received for each in links)}
            overdue = {symbol for symbol in unpriced if now - needed_since[symbol] >= patience}
            if not reported and judged == (overdue, unpriced, len(link.received)):
                continue
            lasts = (await sink.record()).lasts if overdue else {}
            judged = (overdue, unpriced, len(link.received))
            silent = {symbol for symbol in overdue if lasts.get(symbol, MIN_TIME) < began}
            missing, strangers = misnamed(silent, link.received, needed_since.keys(), holdings.quoted)
            if missing != reported:
                link.unserved("aliases", _message(source.name, missing, strangers) if missing else "")
                reported = missing


def _needed(settings: Settings, holdings: HeldSymbols) -> set[str]:
    reference = ReferenceData(holdings.listed, settings.currency, holdings.quoted)
    held = holdings.held | ({settings.risk.benchmark} - {""})
    return {each for s in held for each in (*reference.factors(s), *(rate for rate, _ in reference.route(s)))}


def misnamed(
    unpriced: Collection[str], received: Iterable[str], needed: Collection[str], quoted: Collection[str]
) -> tuple[list[str], list[str]]:
    """The symbols that seem to lack an alias, and the feed's names that may be theirs.

    A feed may carry a whole market while a holding is quiet. So if any of its names is known, only a likeness counts.
    """
    names = sorted(received) if unpriced else []
    strangers, ours = [name for name in names if name not in needed], {_bare(symbol): symbol for symbol in unpriced}
    alike = {name: found for name in strangers if (found := {ours[each] for each in _stems(name) if each in ours})}
    if strangers and strangers == names and not any(name in quoted for name in names):
        return sorted(unpriced), sorted(strangers, key=lambda name: name not in alike)
    return sorted(set().union(*alike.values())), list(alike)


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.upper())


def _stems(name: str) -> set[str]:
    """Such as BTC for BTC-USDT, btcusdt or X:BTCUSD."""
    name = name.rpartition(":")[2] if re.match(r"\w+:", name) else name
    return {_bare(name), _QUOTE.sub("", _bare(name)), _bare(re.split(r"[\W_]", name)[0])}


def _message(source: str, missing: list[str], strangers: list[str]) -> str:
    def listed(names: list[str]) -> str:
        return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)

    return (
        f'No price of {listed(missing)} has arrived, while the source "{source}" sends {listed(strangers)}, which '
        'no holding needs. If these are the same, add aliases = { "THEIR NAME" = "OUR NAME" } to the source.'
    )
