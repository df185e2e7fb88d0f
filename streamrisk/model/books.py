"""Books are paths: `firm/equities/tech` also counts in `firm/equities` and `firm`."""

from fnmatch import fnmatchcase

from streamrisk.model.errors import require
from streamrisk.model.size_limits import MAX_BOOK_DEPTH, MAX_NAME

DEFAULT_BOOK = "portfolio"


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
    """The book and all its ancestors, starting with the top-level book."""
    parts = book.split("/")
    return ["/".join(parts[:depth]) for depth in range(1, len(parts) + 1)]


def parent(book: str) -> str:
    """Empty for a top-level book."""
    return book.rpartition("/")[0]


def tree_order(book: str) -> list[str]:
    """A sort key that puts each book directly before those under it."""
    return book.split("/")


def matches(name: str, pattern: str) -> bool:
    """Whether `pattern` is the name itself or a glob for it. `*` also crosses slashes."""
    return name == pattern or fnmatchcase(name, pattern)
