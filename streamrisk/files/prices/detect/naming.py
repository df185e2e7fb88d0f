"""Finds the symbol of each price, from a symbol column, the header or the file's name."""

import re

import numpy as np
from numpy.typing import NDArray

from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.arrow import distinct, take, texts_of
from streamrisk.files.grids.grid import Block, Grid, tidy
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.grids.text import GARBLED_CURE, is_garbled
from streamrisk.files.prices.detect.plan import Plan
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.model.arrays import BoolArray
from streamrisk.model.errors import InputError
from streamrisk.model.size_limits import MAX_NAME, MAX_SYMBOLS

_ORDINARY_SERIES = ("", "EQ", "BE")
_NO_TERM = ("", "-", "0", "XX")
_NAMELESS, _GARBLED = -1, -2


class Naming:
    """Gives each symbol an integer code when it is first seen. `default` is the symbol of a table that names none."""

    def __init__(self, grid: Grid, plan: Plan, default: str, encoding: str) -> None:
        self.symbols: dict[str, int] = {}
        self._plan = plan
        self._default = default
        self._place = grid.name
        # A file that starts in ASCII is detected as UTF-8, although later bytes may be in another encoding.
        unproven = grid.form.startswith("utf-8") and all(cell.isascii() for row in grid.head for cell in row.cells)
        self._may_be_garbled = not encoding and (grid.form.startswith("cp1252") or unproven)
        if plan.symbol is None and not _can_be_symbol(default):
            raise InputError("This name cannot be a symbol. Rename the file, or give --symbol.", grid.name)
        for series in plan.series:
            if self._may_be_garbled and is_garbled(series.symbol):
                raise InputError(f'"{series.symbol}" seems to be in another code page. {GARBLED_CURE}', grid.name)

    def codes(
        self, block: Block, series: list[PriceSeries], usable: BoolArray, skipped: list[Skipped]
    ) -> NDArray[np.int32]:
        """The symbol codes, shaped 1 × series or, with a symbol column, rows × 1.

        A negative code means no usable symbol.
        """
        if (column := self._plan.symbol) is None:
            named = [self.symbols.setdefault(tidy(each.symbol or self._default), len(self.symbols)) for each in series]
            codes = np.array([named], np.int32)
        else:
            codes = self._row_codes(block, column)[:, None]
            if (rows := np.flatnonzero(usable & (codes[:, 0] < 0))).size:
                # Where the file's name gives the date, even a blank row has one.
                cells = (texts_of(take(each, rows)) for each in block.columns)
                blank = np.array([not any(row) for row in zip(*cells, strict=True)])
                garbled = codes[rows, 0] == _GARBLED
                reasons = {"blank": blank, "no symbol": ~blank & ~garbled, "symbol in another code page": garbled}
                skipped += [
                    Skipped.of_block(why, block, rows[its], column) for why, its in reasons.items() if its.any()
                ]
        if len(self.symbols) > MAX_SYMBOLS:
            message = f"There are more than {MAX_SYMBOLS:,} symbols. Name the right column with --symbol-column."
            raise InputError(message, self._place)
        return codes

    def _code(self, cell: str) -> int:
        if (code := self.symbols.get(cell)) is not None:
            return code
        symbol = tidy(cell)
        if self._may_be_garbled and is_garbled(symbol):
            return _GARBLED
        return self.symbols.setdefault(symbol, len(self.symbols)) if _can_be_symbol(symbol) else _NAMELESS

    def _row_codes(self, block: Block, column: int) -> NDArray[np.int32]:
        texts, codes = distinct(block.columns[column])
        classes = [] if self._plan.suffix is None else [self._plan.suffix]
        for extra in (*classes, *self._plan.terms):
            cells, others = distinct(block.columns[extra])
            name = self._plan.header.names[extra]
            endings = [
                _class_ending(cell) if extra in classes else _term_ending(name, cell) for cell in map(tidy, cells)
            ]
            pairs, index = np.unique(codes.astype(np.int64) * len(endings) + others, return_inverse=True)
            texts = [tidy(texts[pair // len(endings)]) + endings[pair % len(endings)] for pair in pairs.tolist()]
            codes = index.astype(np.int32)
        return np.array([self._code(name) for name in texts], np.int32)[codes]


def _class_ending(suffix: str) -> str:
    return "" if suffix in _ORDINARY_SERIES else f".{suffix}"


def _term_ending(column: str, term: str) -> str:
    """The suffix that a contract term adds to a symbol.

    A strike loses its trailing zeros; CME's 0 and 1 become P and C.
    """
    if plain(column) == "putcall":
        term = {"0": "P", "1": "C"}.get(term, term)
    elif re.fullmatch(r"\d+\.\d+", term):
        term = term.rstrip("0").rstrip(".")
    return "" if term in _NO_TERM else f" {term}"


def _can_be_symbol(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and name.isprintable()
