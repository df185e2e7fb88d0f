"""What a positions file has been found to say."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from streamrisk.files.grids.skips import Tally
from streamrisk.files.notes import Note
from streamrisk.files.table import Table
from streamrisk.model.instruments import Instrument, Position


class FilePrice(NamedTuple):
    price: float
    underlying: float | None  # the price of an option's underlying at the same time
    implied_rate: float | None  # the exchange rate that the row's value needs, where the file gives none


class FileTotal(NamedTuple):
    currency: str  # empty where the file does not name it
    file: float
    ours: float


@dataclass
class PositionsFile:
    """`losses` tell of rows that were left out or may be misread, and `remarks` of how the others were read."""

    table: Table  # the first, if there are several
    is_export: bool  # whether this is another program's report, in which not every row is a position
    positions: tuple[Position, ...] = ()
    instruments: dict[str, Instrument] = field(default_factory=dict)
    prices: dict[str, FilePrice] = field(default_factory=dict)
    unsized: dict[str, str] = field(default_factory=dict)  # the class of each contract or bond with no multiplier
    guessed_currencies: set[str] = field(default_factory=set)  # the symbols whose currency is only a price's sign
    totals: list[FileTotal] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    rows_used: int = 0
    losses: list[Note] = field(default_factory=list)
    remarks: list[Note] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return [note.message for note in self.losses]

    def capitals(self, known: Collection[str] = ()) -> dict[str, str]:
        """Maps lower-case symbols not in `known` to upper case, if the file is an export or uses upper case."""
        symbols = {position.symbol for position in self.positions}
        customary = self.is_export or any(symbol.isupper() for symbol in symbols)
        return {symbol: symbol.upper() for symbol in symbols if customary and symbol.islower() and symbol not in known}
