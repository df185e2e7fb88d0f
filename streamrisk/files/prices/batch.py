"""Prices as they come out of a table, before they are bars or ticks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamrisk.model.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Quotes:
    """Prices in the order of the file. `codes` index the reader's `symbols`."""

    codes: NDArray[np.int32]
    instants: IntArray  # in UTC; a date with no time is stored as its midnight
    walls: IntArray  # the times as they are written
    prices: FloatArray
    lines: IntArray
    dated: BoolArray  # whether the row has a date but no time of day
    zoned: BoolArray
    crossed: BoolArray  # whether the price is the mid of a quote whose bid is above its ask

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, which: slice | IntArray | BoolArray) -> "Quotes":
        return Quotes(*(column[which] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: "list[Quotes]") -> "Quotes":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
