"""The routes that read the logs: plain lists, with the cursor in headers."""

import asyncio
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from functools import cache, partial
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from aiohttp import web

from streamrisk.model.errors import InputError
from streamrisk.model.records import Outcome
from streamrisk.report.outcomes_csv import outcomes_csv
from streamrisk.web.api.log_cursors import ScopeCursors
from streamrisk.web.backend import Backend, Log, NotReadyError, Page
from streamrisk.web.http.callers import BookScope
from streamrisk.web.http.query import Query
from streamrisk.web.http.replies import next_page, reply

LogRow = dict[str, Any]

DEFAULT_LIMIT = 50_000
MAX_LIMIT = 100_000
_CHUNK = 2_000
_CSV_HEADERS = {"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": "attachment; filename=outcomes.csv"}
_FILTERS: dict[Log, tuple[str, ...]] = {
    "alerts": ("book", "kind", "state", "method", "measure", "confidence", "symbol", "rule", "problem", "id"),
    "outcomes": ("book", "method", "confidence", "date", "exception", "backfilled", "zone", "superseded", "skipped"),
    "audit": ("book", "action", "rule", "subject", "user"),
    "dead-letters": ("reason", "id"),
}


async def _read_matching(
    backend: Backend, log: Log, wanted: Callable[[LogRow], bool], cursor: str | None, limit: int, *, newest_first: bool
) -> tuple[list[LogRow], Page]:
    """Returns up to `limit` matching rows, and the last page read, whose cursor skips no matching row."""
    found: list[LogRow] = []
    count = min(limit, _CHUNK)
    while True:
        page = await backend.read(log, cursor, count, newest_first=newest_first)
        rows = [msgspec.json.decode(row) for row in page.rows]
        hits = [index for index, row in enumerate(rows) if wanted(row)]
        room = limit - len(found)
        if len(hits) > room:
            # A cursor exists only for the end of a page, so read again up to the last row that fits.
            count = hits[room]
            continue
        found += [rows[index] for index in hits]
        if len(found) == limit or not page.more:
            return found, page
        cursor, count = page.cursor, _CHUNK


class OutcomeNotes:
    """What the audit log says of outcomes: comments, and restatements. Each entry is read once."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._cursor: str | None = None
        self._by_book: dict[str, dict[str, list[LogRow]]] = {}
        self._revisions: Counter[tuple[str, str]] = Counter()
        self._reading = asyncio.Lock()
        self._restatements: Counter[str] = Counter()

    async def catch_up(self) -> None:
        async with self._reading:
            more = True
            while more:
                page = await self._backend.read("audit", self._cursor, _CHUNK)
                for entry in map(msgspec.json.decode, page.rows):
                    if entry["action"] == "comment":
                        note = {key: entry[key] for key in ("timestamp", "user", "comment")}
                        self._by_book.setdefault(entry["book"], {}).setdefault(entry["subject"], []).append(note)
                    elif entry["action"] == "restatement":
                        self._revisions[entry["book"], entry["subject"]] += 1
                        self._restatements[entry["book"]] += 1
                self._cursor, more = page.cursor or self._cursor, page.more

    def mark(self, outcome: LogRow) -> LogRow:
        """Adds the comments to a row of the outcome log, and says whether a later row has superseded it."""
        book, date = outcome["book"], outcome["date"]
        outcome["superseded"] = self.is_superseded(book, date, outcome.setdefault("revision", 0))
        outcome["comments"] = self.of(book).get(date, [])
        return outcome

    def restatements(self, scope: BookScope) -> int:
        return sum(count for book, count in self._restatements.items() if scope.has(book))

    def is_superseded(self, book: str, date: str, revision: int) -> bool:
        return revision < self._revisions[book, date]

    def of(self, book: str) -> dict[str, list[LogRow]]:
        """Returns the book's comments, keyed by the date of the outcome."""
        return self._by_book.get(book, {})


def _parse_time(text: str, name: str, zone: ZoneInfo) -> datetime:
    try:
        # An offset's "+" arrives as a space unless it was escaped.
        parsed = datetime.fromisoformat(text.replace(" ", "+") if "T" in text else text)
    except ValueError:
        raise InputError(f'{name} "{text}" is not a time. Write it like 2013-10-07 or 2013-10-07T13:30:00Z.') from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=zone)


def _wanted(query: Query, time_field: str, zone: ZoneInfo) -> Callable[[LogRow], bool]:
    tests = list(query.tests.items())
    if given := query.text("since"):
        since = _parse_time(given, "since", zone)
        tests.append((time_field, lambda text: _parse_time(text, time_field, zone) >= since))
    if given := query.text("before"):
        before = _parse_time(given, "before", zone)
        tests.append((time_field, lambda text: _parse_time(text, time_field, zone) < before))
    return lambda row: query.scope.sees(row) and all(test(row.get(name)) for name, test in tests)


class Logs:
    def __init__(self, backend: Backend, comments: OutcomeNotes, zone: ZoneInfo) -> None:
        self._zone = zone
        self._backend = backend
        self._comments = comments
        self._cursors = cache(partial(ScopeCursors, backend))

    def routes(self) -> list[web.RouteDef]:
        lists = [web.get(f"/api/v1/{log}", partial(self._list, log)) for log in _FILTERS]
        return [*lists, web.get("/api/v1/outcomes.csv", self._csv, allow_head=False)]

    async def _list(self, log: Log, request: web.Request) -> web.Response:
        times = () if log == "dead-letters" else ("since", "before")
        query = Query(request, *times, "limit", "cursor", "order", filters=_FILTERS[log])
        cursor, newest_first = query.text("cursor"), query.choice("order", "oldest", "newest") == "newest"
        own = self._cursors(log, query.scope) if query.scope.is_confined else None
        rows, page = await _read_matching(
            self._backend,
            log,
            await self._wanted_outcomes(query) if log == "outcomes" else _wanted(query, "timestamp", self._zone),
            await own.in_log(cursor, newest_first=newest_first) if own else cursor,
            query.limit(DEFAULT_LIMIT, MAX_LIMIT),
            newest_first=newest_first,
        )
        if own:
            page = await own.in_scope(page, newest_first=newest_first)
        # The cursor is also given at the end of the log, so that a client can poll for what comes later.
        return reply(rows, headers=next_page(request, page.cursor) if page.more else {"X-Last-Cursor": page.cursor})

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        """Streams the whole log in chunks, however long it is."""
        wanted = await self._wanted_outcomes(Query(request, "since", "before", filters=_FILTERS["outcomes"]))
        read = partial(_read_matching, self._backend, "outcomes", wanted, limit=_CHUNK, newest_first=False)
        rows, page = await read(None)
        response = web.StreamResponse(headers=_CSV_HEADERS)
        await response.prepare(request)
        await response.write(outcomes_csv(msgspec.convert(rows, list[Outcome])).encode())
        try:
            while page.more:
                rows, page = await read(page.cursor)
                await response.write(outcomes_csv(msgspec.convert(rows, list[Outcome]), header=False).encode())
        except NotReadyError:
            # The status has already been sent. Abort the connection, or a truncated file would look like the whole log.
            if request.transport:
                request.transport.abort()
        return response

    async def _wanted_outcomes(self, query: Query) -> Callable[[LogRow], bool]:
        """The test also completes each row with what the audit log says of it."""
        wanted = _wanted(query, "date", self._zone)
        await self._comments.catch_up()
        return lambda row: wanted(self._comments.mark(row))
