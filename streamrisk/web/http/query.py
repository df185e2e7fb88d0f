"""A request's query parameters. Unknown ones are rejected, so that a mistyped filter does not seem to have worked."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, get_args

from aiohttp import web

from streamrisk.model.books import matches
from streamrisk.model.errors import InputError, did_you_mean, require
from streamrisk.model.instruments import InstrumentType
from streamrisk.model.limits import LimitState, Measure
from streamrisk.model.methods import Method, check_confidence
from streamrisk.model.records import Rejection, Zone
from streamrisk.web.http.callers import scope_of
from streamrisk.web.http.replies import next_page, reply

T = TypeVar("T")

_KNOWN_VALUES = {
    "method": get_args(Method),
    "measure": get_args(Measure),
    "state": (*get_args(LimitState), "resolved"),
    "kind": ("limit", "data", "backtest"),
    "zone": get_args(Zone),
    "status": ("live", "amended", "cancelled"),
    "type": get_args(InstrumentType),
    "reason": get_args(Rejection),
}


def _confidence(text: str) -> float:
    try:
        level = float(text)
    except ValueError:
        raise InputError(f'confidence "{text}" is not a number. Write 99% as 0.99.') from None
    check_confidence(level)
    return level


def _is_whole(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 20


def _truth(name: str, text: str) -> bool:
    require(text.lower() in ("true", "false", "1", "0"), name, 'must be "true" or "false".')
    return text.lower() in ("true", "1")


def _test(name: str, texts: list[str]) -> Callable[[Any], bool]:
    if name == "book":
        return lambda book: book is not None and any(matches(book, pattern) for pattern in texts)
    if name == "confidence":
        return {_confidence(text) for text in texts}.__contains__
    if name in ("exception", "backfilled", "acknowledged", "superseded"):
        return {_truth(name, text) for text in texts}.__contains__
    if known := _KNOWN_VALUES.get(name):
        for text in texts:
            require(text in known, name, f'"{text}" is unknown.{did_you_mean(text, known)} Use {", ".join(known)}.')
    return set(texts).__contains__


class Query:
    """`filters` name fields of the rows that the route returns. A repeated filter matches any of its values.

    It keeps to the caller's books: `select` leaves out other rows, and the option `book` must name one of them.
    """

    def __init__(self, request: web.Request, *options: str, filters: Iterable[str] = ()) -> None:
        self._given = request.query
        known = [*filters, *options]
        for name in self._given:
            if name not in known:
                takes = f"It takes {', '.join(known)}." if known else "Leave it out."
                raise InputError(f'{request.path} has no parameter "{name}".{did_you_mean(name, known)} {takes}')
        self.scope = scope_of(request)
        if "book" in options and (book := self.text("book")):
            self.scope.require(book)
        self.tests = {name: _test(name, self._given.getall(name)) for name in filters if name in self._given}

    def select(self, rows: Iterable[T]) -> list[T]:
        return self.matching(self.scope.visible(rows))

    def matching(self, rows: Iterable[T]) -> list[T]:
        """Applies only the filters, for rows that name no book."""
        return [row for row in rows if all(test(getattr(row, name)) for name, test in self.tests.items())]

    def text(self, name: str) -> str | None:
        return self._given.get(name) or None

    def required(self, name: str) -> str:
        require(bool(self.text(name)), name, f"is missing. Add ?{name}=... to the address.")
        return self._given[name]

    def choice(self, name: str, *choices: str) -> str:
        """The first of `choices` is the default."""
        given = self.text(name) or choices[0]
        require(given in choices, name, f"must be {' or '.join(choices)}.")
        return given

    def count(self, name: str, default: int, most: int) -> int:
        given = self.text(name) or str(default)
        require(_is_whole(given) and 1 <= int(given) <= most, name, f"must be a whole number from 1 to {most:,}.")
        return int(given)

    def limit(self, default: int, most: int = sys.maxsize) -> int:
        """Returns the page size, capped at `most`.

        Asking for more is not an error, since the cursor leads to the rest.
        """
        given = self.text("limit") or str(default)
        require(_is_whole(given) and int(given) > 0, "limit", "must be a whole number above 0.")
        return min(int(given), most)

    def offset(self) -> int:
        """Parses the cursor of a list of current figures, which is the number of rows already read."""
        given = self.text("cursor") or "0"
        require(_is_whole(given), "cursor", "is not one that this monitor gave. Use the one from the last reply.")
        return int(given)

    def confidence(self) -> float | None:
        given = self.text("confidence")
        return None if given is None else _confidence(given)


def page_of(request: web.Request, query: Query, rows: Sequence[object], default_limit: int) -> web.Response:
    """The part of a list in memory that the query's `cursor` and `limit` ask for."""
    start = query.offset()
    stop = start + query.limit(default_limit)
    return reply(rows[start:stop], headers=next_page(request, str(stop)) if stop < len(rows) else None)
