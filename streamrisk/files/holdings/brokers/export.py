"""The tables that a broker's export is cut into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from streamrisk.files.grids.grid import Grid, Line


@dataclass(frozen=True)
class Export:
    """Each table has a header whose names the vocabulary knows. `remarks` say what could not be found."""

    holdings: Sequence[Grid] = ()
    trades: Sequence[Grid] = ()
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Section:
    title: str
    header: Line
    rows: list[Line] = field(default_factory=list)

    def grid(self, whole: Grid) -> Grid:
        return whole.with_rows([self.header, *self.rows])


class Balance(NamedTuple):
    line: int
    account: str
    currency: str  # empty for the base currency
    amount: str


def cash_table(whole: Grid, balances: Iterable[Balance]) -> list[Grid]:
    """One table of these balances, or none if there are none."""
    rows = [Line(each.line, ["Cash", "Cash", each.currency, each.amount, each.account]) for each in balances]
    header = Line(0, ["symbol", "asset class", "currency", "quantity", "account"])
    return [whole.with_rows([header, *rows])] if rows else []
