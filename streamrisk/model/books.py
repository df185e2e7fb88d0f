"""Books are paths: `firm/equities/tech` also counts in `firm/equities` and `firm`.

The exception is a part named `@reference`: `fund/@reference` is on the shard of `fund`, but does not count in it.
"""

from fnmatch import fnmatchcase

from streamrisk.model.errors import require
from streamrisk.model.size_limits import MAX_BOOK_DEPTH, MAX_NAME

DEFAULT_BOOK = "portfolio"
REFERENCE_PART = "@reference"


def check_name(name: str, key: str) -> None:
    require(0 < len(name) <= MAX_NAME, key, f"must have 1 to {MAX_NAME} characters.")
    require(not any(c < " " or c == "\x7f" for c in name), key, f"{name!r} holds a control character. Remove it.")


def check_book(book: str) -> None:
    check_name(book, "book")
    parts = book.split("/")
    require(
        all(part and part == part.strip() for part in parts),
        "book",
        f'"{book}" has an empty part, or a space beside a slash. Write it like "firm/equities".',
    )
    require(len(parts) <= MAX_BOOK_DEPTH, "book", f'"{book}" is nested more than {MAX_BOOK_DEPTH} deep. Flatten it.')


def lineage(book: str) -> list[str]:
    """The book and all that it counts in, starting with the highest."""
    parts = book.split("/")
    first = len(parts) - parts[::-1].index(REFERENCE_PART) if REFERENCE_PART in parts else 1
    return ["/".join(parts[:depth]) for depth in range(first, len(parts) + 1)]


def counts_in(book: str, other: str) -> bool:
    """Whether `other` is in the book's `lineage`."""
    return f"{book}/".startswith(f"{other}/") and f"/{REFERENCE_PART}/" not in f"{book[len(other) :]}/"


def is_reference(book: str) -> bool:
    return f"/{REFERENCE_PART}/" in f"/{book}/"


def top_level(book: str) -> str:
    """The first part of the name, which decides the book's shard."""
    return book.partition("/")[0]


def parent(book: str) -> str:
    """Empty for a book that counts in no other."""
    rest, _, last = book.rpartition("/")
    return "" if last == REFERENCE_PART else rest


def tree_order(book: str) -> list[str]:
    """A sort key that puts each book directly before those under it."""
    return book.split("/")


def matches(name: str, pattern: str) -> bool:
    """Whether `pattern` is the name itself or a glob for it. `*` also crosses slashes."""
    return name == pattern or fnmatchcase(name, pattern)
