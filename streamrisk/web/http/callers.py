"""Who is asking, and the one rule of confinement: a row is the caller's only if every book that it names is."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from aiohttp import web
from msgspec import Struct, structs

from streamrisk.model.results import Snapshot
from streamrisk.model.users import UserRole
from streamrisk.web.http.replies import RefusedError

T = TypeVar("T")

# aiohttp warns of a plain string from the release on that has `RequestKey`.
_KEY: Any = getattr(web, "RequestKey", str)("streamrisk.caller")
_HINT = re.compile(r' Did you mean "(.*)"\?| Choose among .*', re.DOTALL)


@dataclass(frozen=True)
class BookScope:
    """Some books with all that is under them or, with None, the whole firm."""

    books: tuple[str, ...] | None = None

    @property
    def is_confined(self) -> bool:
        return self.books is not None

    def has(self, book: str | None) -> bool:
        """Also takes a glob, which is within the scope only if all that it could ever match is."""
        if self.books is None:
            return True
        return book is not None and any(book == own or book.startswith(f"{own}/") for own in self.books)

    def require(self, *books: str) -> None:
        """The answer is the same whether or not such a book exists."""
        for book in books:
            if not self.has(book):
                raise self.refusal(f'"{book}" is not one of your books.')

    def refusal(self, why: str) -> RefusedError:
        return RefusedError(403, f"{why} You have {', '.join(self.books or ())}, and what is under that.")

    def sees(self, row: object) -> bool:
        """Takes a struct or a dict. A row that names no book is the whole firm's."""
        if self.books is None:
            return True
        field = row.get if isinstance(row, dict) else partial(getattr, row)
        named = [*(field("books", None) or [field("book", None)]), *filter(None, [field("limit_book", None)])]
        return all(map(self.has, named))

    def visible(self, rows: Iterable[T]) -> list[T]:
        return list(rows) if self.books is None else [row for row in rows if self.sees(row)]

    def masked(self, rows: Iterable[Struct], keep: Collection[str]) -> list[object]:
        """Keeps the rows of other books too, but with None in every field that `keep` does not name."""
        return [
            row
            if self.sees(row)
            else {key: getattr(row, key) if key in keep else None for key in row.__struct_fields__}
            for row in rows
        ]

    def part_of(self, snapshot: Snapshot) -> Snapshot:
        """Leaves the clock and the counts. Lists of symbols name no book, so they come out empty, as tables do."""
        if self.books is None:
            return snapshot
        fields = structs.asdict(snapshot).items()
        rows = {name: tuple(self.visible(value)) for name, value in fields if isinstance(value, tuple)}
        return structs.replace(snapshot, **rows, **{name: {} for name, value in fields if isinstance(value, dict)})

    def without_hints(self, message: str) -> str:
        """A suggestion may name any book, rule or symbol of the firm, so it stays only if it is one's own book."""
        return _HINT.sub(lambda hint: hint[0] if self.has(hint[1]) else "", message)


@dataclass
class Caller:
    """Without named users there is one caller, whose `name` is empty."""

    name: str = ""
    roles: tuple[UserRole, ...] = ()
    scope: BookScope = BookScope()
    session_ends: float = math.inf  # on the monotonic clock, for someone who has signed in on the page

    @property
    def is_signed_out(self) -> bool:
        return monotonic() >= self.session_ends

    def require_role(self, what: str, *roles: UserRole) -> None:
        """One of `roles` is enough."""
        if self.name and not any(role in self.roles for role in roles):
            needed = " or ".join(f'"{role}"' for role in roles)
            raise RefusedError(
                403, f'{what} needs the role {needed}, which "{self.name}" lacks. Add it under [[users]].'
            )

    def described(self) -> dict[str, object]:
        books, has_session = self.scope.books, self.session_ends < math.inf
        return {"name": self.name, "roles": self.roles, "books": books, "session": has_session}


def set_caller(request: web.Request, caller: Caller) -> None:
    request[_KEY] = caller


def caller_of(request: web.Request) -> Caller:
    """Raises `KeyError` on an open route, which has none."""
    caller: Caller = request[_KEY]
    return caller


def scope_of(request: web.Request) -> BookScope:
    return caller_of(request).scope
