"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from typing import IO

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from streamrisk.files.cells.numbers import decimal_mark
from streamrisk.files.grids.arrow import number_text
from streamrisk.files.grids.grid import Grid, Line, ListGrid, tidy
from streamrisk.files.grids.sources import Source
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import DecimalMark, FileOptions

# A sheet is loaded as a full rectangle, however few of its cells are filled.
_MAX_CELLS = 50_000_000
_UNNAMED = re.compile(r"(sheet|tabelle|feuil|hoja|foglio|folha|blad|arkusz|ark) ?\d+", re.IGNORECASE)


def sheets(source: Source, options: FileOptions) -> list[Grid]:
    """The sheet that the options name, or else every visible one that is not empty."""
    try:
        with source.seekable() as file:
            _check_size(source, file)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        names = _chosen(book, options.sheet, source.name)
        contents = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # On some damaged files the library panics, and a panic is not an Exception.
        message = "This workbook or archive is damaged, cut short or locked with a password. Save it again."
        raise InputError(message, source.name) from None
    filled = {name: rows for name, rows in contents.items() if rows}
    if len(filled) == 1 and not options.sheet:
        return [_grid(source.name, source.stem, rows, options.decimal) for rows in filled.values()]
    return [
        _grid(f"{source.name}, sheet {name}", source.stem if _UNNAMED.fullmatch(name) else name, rows, options.decimal)
        for name, rows in filled.items()
    ]


def _chosen(book: CalamineWorkbook, wanted: str, place: str) -> list[str]:
    if not wanted:
        shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
        return [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown]
    numbered = {str(number): name for number, name in enumerate(book.sheet_names, 1)}
    known = numbered | {name.casefold(): name for name in book.sheet_names}
    if wanted.casefold() not in known:
        raise InputError(f'There is no sheet "{wanted}". The sheets are {", ".join(book.sheet_names)}.', place)
    return [known[wanted.casefold()]]


def _check_size(source: Source, file: IO[bytes]) -> None:
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        source.check_inflation(source.size, sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            content = archive.read(name) if re.search(r"worksheets/[^/]+\.xml$", name) else b""
            letters = set(re.findall(rb' r="([A-Z]{1,3})\d', content))
            width = max((sum((c - 64) * 26**i for i, c in enumerate(each[::-1])) for each in letters), default=0)
            height = max(map(int, set(re.findall(rb' r="[A-Z]*(\d{4,9})"', content))), default=0)
            if width * height > _MAX_CELLS:
                message = f"A sheet spans more than {_MAX_CELLS:,} cells. Delete its stray cells, or save it as CSV."
                raise InputError(message, source.name)


def _grid(name: str, stem: str, rows: Sequence[Sequence[object]], decimal: DecimalMark | None) -> Grid:
    # Numbers are written with the mark that the sheet's text cells use, so that one rule reads both.
    mark = decimal or decimal_mark(cell for row in rows for cell in row if isinstance(cell, str)) or "."
    timed = {index for row in rows for index, cell in enumerate(row) if isinstance(cell, datetime)}

    def texts(row: Sequence[object]) -> Iterator[str]:
        for index, cell in enumerate(row):
            if isinstance(cell, float):
                yield number_text(cell).replace(".", mark)
            else:
                # A time that falls on midnight comes back as a date.
                yield f"{cell} 00:00" if type(cell) is date and index in timed else tidy(str(cell))

    return ListGrid(
        name, stem, "workbook", (Line(number, list(texts(row))) for number, row in enumerate(rows, 1)), mark
    )
