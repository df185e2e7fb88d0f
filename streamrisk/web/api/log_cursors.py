"""Cursors for a confined user. A log's own are row numbers, whose gaps would show how busy the other books are."""

import asyncio
from array import array
from bisect import bisect_left, bisect_right

import msgspec

from streamrisk.model.errors import require
from streamrisk.web.backend import Backend, Log, Page
from streamrisk.web.http.callers import BookScope

_CHUNK = 2_000


class ScopeCursors:
    """Numbers the rows of one scope in a log that is never trimmed, so every worker arrives at the same numbers."""

    def __init__(self, backend: Backend, log: Log, scope: BookScope) -> None:
        self._backend, self._log, self._scope = backend, log, scope
        self._rows = array("q")  # the log's number for each row of the scope
        self._read = 0
        self._reading = asyncio.Lock()

    async def _catch_up(self) -> None:
        async with self._reading:
            more = True
            while more:
                page = await self._backend.read(self._log, str(self._read), _CHUNK)
                self._read, more = int(page.cursor), page.more
                numbered = enumerate(page.rows, self._read - len(page.rows) + 1)
                self._rows.extend(number for number, row in numbered if self._scope.sees(msgspec.json.decode(row)))

    async def in_log(self, cursor: str | None, *, newest_first: bool) -> str | None:
        if cursor is None:
            return None
        is_number = cursor.isascii() and cursor.isdigit() and len(cursor) <= 18
        require(is_number, "cursor", "is not one that this monitor gave. Use the one from the last reply.")
        await self._catch_up()
        if (number := int(cursor)) > len(self._rows):
            return str(self._read + newest_first)
        return str(self._rows[number - 1] if number else 0)

    async def in_scope(self, page: Page, *, newest_first: bool) -> Page:
        """The page with the scope's own cursor, and with `more` only if more of its own rows follow."""
        await self._catch_up()
        if newest_first:
            number = bisect_left(self._rows, int(page.cursor)) + 1
            return Page([], str(number), page.more and number > 1)
        number = bisect_right(self._rows, int(page.cursor))
        return Page([], str(number), page.more and number < len(self._rows))
