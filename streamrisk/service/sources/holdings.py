"""What the firm holds, as a source needs to know it. It is read from the store, so a bridge needs no engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec import json

from streamrisk.engine.marketdata.quality import stored_tick_times
from streamrisk.engine.marketdata.sequencer_state import SequencerState
from streamrisk.engine.portfolio.positions import Positions
from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.files.holdings.positions import read_positions
from streamrisk.files.holdings.reconcile import Reconciler
from streamrisk.files.prices.history import read_prices
from streamrisk.files.source_cache import is_plain
from streamrisk.model.calendar import Calendar
from streamrisk.model.instruments import Instrument
from streamrisk.model.settings import Settings
from streamrisk.model.times import MIN_TIME
from streamrisk.store.client import StoreClient

# The time that a tick was given, and the time that its venue gave it.
TickTimes = tuple[int, int]


@dataclass(frozen=True)
class HeldSymbols:
    """`quoted` are the symbols that have a history."""

    held: frozenset[str] = frozenset()
    listed: tuple[Instrument, ...] = ()
    quoted: frozenset[str] = frozenset()


@dataclass(frozen=True)
class FeedRecord:
    """How far the monitor has got, and the sources that have reported to it."""

    last_tick: int = MIN_TIME
    last_close: int = MIN_TIME
    sources: tuple[str, ...] = ()
    lasts: Mapping[str, int] = field(default_factory=dict)  # the time of each symbol's last tick
    sent: Mapping[str, TickTimes] = field(default_factory=dict)  # what the sources have saved with `keep_times`


def held_in_files(settings: Settings) -> HeldSymbols:
    options = settings.files
    holdings = read_positions(settings.positions, options, settings.currency) if settings.positions else None
    described = holdings.instruments if holdings else {}
    listed = read_instruments(settings.instruments, options, described) if settings.instruments else ()
    reconciler, besides = Reconciler(holdings, listed, settings.currency), [settings.positions, settings.instruments]
    history = read_prices(settings.history, Calendar(settings.clock), options, reconciler.wanted(), besides).history
    # A source's terms go by the file's own spelling, so the symbols are not matched to the history here.
    rows = {row.symbol: row for row in described.values() if not is_plain(row)}
    rows |= {row.symbol: row for row in reconciler.instruments}
    held = frozenset(position.symbol for position in reconciler.positions)
    return HeldSymbols(held, tuple(rows.values()), frozenset(history.symbols))


class StoredHoldings:
    """Its methods raise `ConnectionError` while the store is unreachable."""

    def __init__(self, client: StoreClient, shards: int) -> None:
        self._client, self._shards = client, shards
        self._read: tuple[object, HeldSymbols] = (None, HeldSymbols())

    async def held(self) -> HeldSymbols:
        """It includes what the positions file holds, and what has been sold since the last close."""
        section = self._client.keys.section
        requests = [
            request
            for shard in range(self._shards)
            for request in (
                ("HGETALL", section(shard, "positions")),
                ("HVALS", section(shard, "instruments")),
                ("HGET", section(shard, "market"), "quoted"),
                ("HGET", section(shard, "files"), "symbols"),
            )
        ]
        replies = await self._client.together(requests)
        if replies != self._read[0]:
            if None in replies:
                raise ConnectionError("A shard has not started yet.")
            books = {name.decode(): book for fields in replies[0::4] for name, book in fields.items()}
            held = {symbol for book in Positions({"positions": books}).holdings().values() for symbol in book}
            held.update(symbol for names in replies[3::4] for symbol in json.decode(names))
            rows = (json.decode(row, type=Instrument) for fields in replies[1::4] for row in fields)
            listed = dict(sorted({row.symbol: row for row in rows}.items()))
            quoted = frozenset(symbol for names in replies[2::4] for symbol in json.decode(names))
            self._read = (replies, HeldSymbols(frozenset(held), tuple(listed.values()), quoted))
        return self._read[1]

    async def record(self) -> FeedRecord:
        keys = self._client.keys
        requests = [
            request
            for shard in range(self._shards)
            for request in (
                ("HGET", keys.section(shard, "feed"), "state"),
                ("HGET", keys.section(shard, "market"), "symbols"),
                ("HGETALL", keys.section(shard, "prices")),
            )
        ]
        sent, *replies = await self._client.together([("HGETALL", keys.source_times), *requests])
        states = [json.decode(saved or b"{}", type=SequencerState) for saved in replies[0::3]]
        times = [(tick.symbol, tick.time) for each in states for tick in (*each.parked, *each.suspects.jumps.values())]
        for symbols, fields in zip(replies[1::3], replies[2::3], strict=True):
            times += stored_tick_times(json.decode(symbols or b"[]"), fields).items()
        return FeedRecord(
            states[0].clock.get("previous", MIN_TIME),
            states[0].clock.get("closed", MIN_TIME),
            tuple(states[0].suspects.sources),
            dict(sorted(times)),
            {symbol.decode(): json.decode(value, type=TickTimes) for symbol, value in sent.items()},
        )

    async def keep_times(self, times: Mapping[str, TickTimes]) -> None:
        pairs = (part for symbol, each in times.items() for part in (symbol, json.encode(each)))
        await self._client.call("HSET", self._client.keys.source_times, *pairs)
