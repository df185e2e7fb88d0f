"""Tables and JSON on standard output. Users' text is never read as markup, and no figure is ever cut short."""

import math
import sys
from collections.abc import Iterable, Sequence
from unicodedata import category

import msgspec
from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

Cell = str | Text

UNAVAILABLE = "n/a"
_WIDE_ENOUGH = 100_000


def printable(text: str) -> str:
    """Replaces control characters, which a terminal would interpret as commands. Any kind of space is a space."""
    return "".join(each if each.isprintable() else " " if category(each) == "Zs" else "\ufffd" for each in text)


def number(figure: float | None, digits: int = 6) -> str:
    """Formats to `digits` significant digits, but keeps every digit before the decimal point."""
    if figure is None or not math.isfinite(figure):
        return UNAVAILABLE
    if abs(figure) >= 10 ** (digits - 1):
        return f"{figure:,.0f}"
    return f"{figure + 0.0:,.{digits}g}"


def money(figure: float | None) -> str:
    """Formats to two decimal places, or to four below ten, since per-unit figures need them."""
    if figure is None or not math.isfinite(figure):
        return UNAVAILABLE
    places = 4 if 5e-5 <= abs(figure) < 10 else 2
    return f"{figure:z,.{places}f}"


def percent(share: float | None, places: int = 2) -> str:
    return UNAVAILABLE if share is None or not math.isfinite(share) else f"{share:z,.{places}%}"


def level(confidence: float) -> str:
    return f"{confidence * 100:.10g}%"


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[Cell]], *, left: int = 1, keys: int = 0) -> Table:
    """The first `left` columns, and one named "Note", are text. A column that is empty throughout is left out.

    The first `keys` columns group the rows: each is shown only where it, or one before it, changes.
    """
    cells = [[cell if isinstance(cell, Text) else Text(printable(cell)) for cell in row] for row in rows]
    used = [index for index in range(len(headers)) if not cells or any(row[index] for row in cells)]
    heading = Text(printable(title), "bold", no_wrap=True, overflow="ignore")
    result = Table(title=heading, title_justify="left", min_width=heading.cell_len, box=box.SIMPLE_HEAD, pad_edge=False)
    result.show_edge = False
    for index in used:
        is_text = index < left or headers[index] == "Note"
        result.add_column(Text(printable(headers[index])), justify="left" if is_text else "right", no_wrap=True)
    for before, row in zip([[], *cells], cells, strict=False):
        same = next((index for index in range(keys) if row[index : index + 1] != before[index : index + 1]), keys)
        result.add_row(*("" if index < same else row[index] for index in used))
    return result


def show(*parts: RenderableType, gap: bool = True) -> None:
    """Prints each part at its full width, with a blank line between. A plain string is printed as it is."""
    console = Console(width=_WIDE_ENOUGH, markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        for index, part in enumerate(parts):
            if index and gap:
                console.line()
            console.print(printable(part) if isinstance(part, str) else part)
    text = "".join(f"{line.rstrip()}\n" for line in captured.get().splitlines())
    sys.stdout.write(text.encode(console.encoding, "replace").decode(console.encoding))
    sys.stdout.flush()


def show_json(result: object) -> None:
    _write(msgspec.json.format(msgspec.json.encode(result)) + b"\n")


def show_json_lines(rows: Iterable[object]) -> None:
    _write(msgspec.json.Encoder().encode_lines(rows))


def _write(encoded: bytes) -> None:
    if not hasattr(sys.stdout, "buffer"):  # as in a notebook
        sys.stdout.write(encoded.decode())
        return
    # JSON is UTF-8, whatever the locale.
    sys.stdout.flush()
    sys.stdout.buffer.write(encoded)
    sys.stdout.buffer.flush()
