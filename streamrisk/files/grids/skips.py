"""Records the rows and cells that a reader skipped, and why."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from streamrisk.files.grids.arrow import take, texts_of
from streamrisk.files.grids.grid import Block, Line, tidy
from streamrisk.files.grids.text import GARBLED_CURE
from streamrisk.model.arrays import IntArray

# The reasons for skipping that lose a price, each with advice on how to fix it. Other reasons lose no data.
FAULTS = {
    "unreadable date": "Write it like 2025-03-31, or 2025-03-31 14:30:00.",
    "no date": "Add the date, or remove the row.",
    "no symbol": "Add the symbol, or remove the row.",
    "no label": "Say which field the row holds, or remove it.",
    "symbol in another code page": GARBLED_CURE,
    "unreadable price": "Correct it, or leave the cell empty.",
    "infinite price": "Correct it, or leave the cell empty.",
    "too many cells": "Put quotes round a cell that holds the separator.",
}
_EXAMPLES = 20
_SHOWN = 200  # how many characters of a row are shown


class Skip(NamedTuple):
    line: int
    reason: str
    cell: str
    row: str
    symbol: str = ""

    def describe(self) -> str:
        return f'{self.reason} ("{self.cell or self.row}")' if self.row else self.reason


@dataclass(frozen=True)
class Skipped:
    """Rows that were skipped for one reason. Their text is fetched only if `skips` is called."""

    reason: str
    count: int
    skips: Callable[[], Iterator[Skip]]

    @classmethod
    def of_rows(cls, reason: str, rows: Sequence[Line]) -> "Skipped":
        return cls(reason, len(rows), lambda: (Skip(row.number, reason, "", _shown(row.cells)) for row in rows))

    @classmethod
    def of_block(
        cls, reason: str, block: Block, rows: IntArray, column: int, symbol: str = "", symbols: int | None = None
    ) -> "Skipped":
        """`column` is the column at fault.

        Each row's symbol comes from the column `symbols` if given, or is `symbol`.
        """

        def skips() -> Iterator[Skip]:
            for first in range(0, len(rows), _EXAMPLES):
                some = rows[first : first + _EXAMPLES]
                wanted = {*range(min(len(block.columns), 20)), column, symbols or 0}
                texts = {index: texts_of(take(block.columns[index], some)) for index in sorted(wanted)}
                for at, line in enumerate(block.lines[some].tolist()):
                    row_symbol = symbol if symbols is None else tidy(texts[symbols][at])
                    row = _shown(cells[at] for cells in texts.values())
                    yield Skip(line, reason, tidy(texts[column][at])[:60], row, row_symbol)

        return cls(reason, len(rows), skips)


@dataclass
class Tally:
    """Counts every skipped row by reason, and keeps the first few examples of each."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: list[Skip] = field(default_factory=list)

    def add(self, batches: Iterable[Skipped]) -> None:
        for batch in batches:
            self.examples += islice(batch.skips(), max(0, _EXAMPLES - self.counts[batch.reason]))
            self.counts[batch.reason] += batch.count

    def faults(self) -> list[Skip]:
        return sorted(skip for skip in self.examples if skip.reason in FAULTS)

    @property
    def fault_count(self) -> int:
        return sum(self.counts[reason] for reason in FAULTS)


def _shown(cells: Iterable[str]) -> str:
    return ",".join(cells).strip(",")[:_SHOWN]
