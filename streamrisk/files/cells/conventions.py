"""Infers the date order and the decimal mark from a whole column, and raises an error if it is ambiguous."""

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamrisk.files.cells.dates import Times, read_times, to_date
from streamrisk.files.cells.numbers import decimal_mark, is_ambiguous
from streamrisk.files.cells.stamps import Style
from streamrisk.files.grids.arrow import Column, texts_of
from streamrisk.files.grids.grid import Grid
from streamrisk.model.arrays import IntArray
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import DecimalMark, FileOptions

# When two styles parse equally many cells, the one listed first is preferred.
STYLES: tuple[Style, ...] = ("ymd", "dmy", "mdy", "epoch", "serial")
_YEAR_FIRST = re.compile(r"\s*\d{4}[-/.]\d")
_ORDER_OPTION = "Give --date-order {}, or date_order under [files]."


def date_style(
    parts: Iterable[tuple[Column, IntArray]],
    options: FileOptions,
    place: Callable[[int], str],
    latest_year: int,
    likely: Style | None = None,
) -> Style:
    """Infers a column's date style from `parts`, its cells and line numbers. Reading stops once a part decides it.

    If none does, the `likely` style is taken, or else it is an error.
    """
    ambiguity, styles = None, STYLES
    for column, lines in parts:
        if not ambiguity and len(column) and all(_YEAR_FIRST.match(cell) for cell in texts_of(column.slice(0, 20))):
            return options.date_order or "ymd"
        readings = {style: read_times(column, style, latest_year) for style in styles}
        counts = {style: int(times.readable.sum()) for style, times in readings.items()}
        best = [style for style in styles if counts[style] == max(counts.values())]
        if not counts[best[0]]:
            continue
        if not ambiguity:
            best = _plausible(best, readings, _cell(column, int(readings[best[0]].readable.argmax())), options)
        if {"dmy", "mdy"} <= readings.keys() and best[0] in ("dmy", "mdy") and not options.date_order:
            _refuse_mixture(column, lines, readings, place)
        if len(best) == 1:
            return best[0]
        ambiguity = ambiguity or _ambiguity_error(column, lines, {style: readings[style] for style in best}, place)
        styles = tuple(best) if ambiguity else styles
    if ambiguity and likely in styles:
        return likely
    if ambiguity:
        raise ambiguity
    return options.date_order or "dmy"


def _plausible(best: list[Style], readings: dict[Style, Times], cell: str, options: FileOptions) -> list[Style]:
    """Narrows the styles that parse the most cells to the one or two plausible ones. `cell` is an example."""
    if best[0] in ("epoch", "serial") or (best[0] == "ymd" and re.match(r"\d{8}", cell)):
        return best[:1]
    if options.date_order:
        return [options.date_order]
    orders: list[Style] = [style for style in best if style in ("dmy", "mdy")]
    if not orders or (best[0] == "ymd" and re.match(r"\d{6}", cell)):
        return ["ymd"]
    # 20/03/02, 20/03/03... also parse with the year last, but then consecutive days would be a year apart.
    if best[0] == "ymd" and 30 * _span(readings["ymd"]) < min(_span(readings[order]) for order in orders):
        return ["ymd", orders[0]]
    return orders[:1] if re.search(r"\d\. ?\d\d?\. ?\d", cell[:12]) else orders


def _cell(column: Column, row: int) -> str:
    return texts_of(column.slice(row, 1))[0].strip()


def _span(times: Times) -> int:
    return int(times.wall[times.readable].max()) - int(times.wall[times.readable].min())


def _ambiguity_error(
    column: Column, lines: IntArray, readings: dict[Style, Times], place: Callable[[int], str]
) -> InputError | None:
    first, second = readings.values()
    for row in np.flatnonzero(first.readable & second.readable & (first.wall != second.wall))[:1].tolist():
        either = " or ".join(f"{to_date(times.wall[row]):%d %B %Y}".lstrip("0") for times in readings.values())
        cure = _ORDER_OPTION.format(" or ".join(readings))
        message = f'The date "{_cell(column, row)}" could be {either}, and no other date settles it. {cure}'
        return InputError(message, place(int(lines[row])), key="date_order")
    return None


def _refuse_mixture(column: Column, lines: IntArray, readings: dict[Style, Times], place: Callable[[int], str]) -> None:
    """Rejects a column that mixes day-first and month-first dates.

    A rare stray date is only a bad row. With more of them, the dates that fit both orders cannot be trusted.
    """
    day_first, month_first = readings["dmy"].readable, readings["mdy"].readable
    few, many = sorted((np.flatnonzero(day_first & ~month_first), np.flatnonzero(month_first & ~day_first)), key=len)
    if len(few) and 5 * len(few) > len(many):
        message = (
            f'The dates mix day-first and month-first: "{_cell(column, int(few[0]))}" here, and '
            f'"{_cell(column, int(many[0]))}" before or after it. Write them in one order.'
        )
        raise InputError(message, place(int(lines[few[0]])), key="date_order")


def find_decimal(
    grid: Grid, options: FileOptions, cells: Callable[[], Iterator[tuple[int, str]]], *, whole_numbers: bool = False
) -> DecimalMark:
    """Infers the decimal mark. `cells` yields the line and text of each cell that will be read.

    `whole_numbers` says that integers are common in this table, so that 1.000 may well mean a thousand.
    """
    if known := grid.decimal or options.decimal:
        return known
    others = (cell for row in grid.head for cell in row.cells)
    if mark := decimal_mark(cell for _, cell in cells()) or decimal_mark(others):
        return mark
    # A program that separates cells with commas writes a decimal point.
    if grid.separator in (",", ""):
        return "."
    for line, cell in cells():
        if ("," in cell or ("." in cell and (whole_numbers or grid.separator == ";"))) and is_ambiguous(cell.strip()):
            message = (
                f'"{cell}" could have a decimal mark or a thousands separator, and no other number settles it. '
                'Give --decimal . or --decimal , (or decimal = "." or "," under [files]).'
            )
            raise InputError(message, grid.place(line), key="decimal")
    return "."
