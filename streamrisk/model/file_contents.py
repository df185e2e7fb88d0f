"""The contents of a user's files, in the form in which they travel to the engine as an instruction."""

import hashlib
from collections.abc import Iterable
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct, structs

from streamrisk.model.books import check_name
from streamrisk.model.errors import require
from streamrisk.model.history import History
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.times import MIN_TIME

FileKind = Literal["positions", "instruments", "history", "limits"]


class PriceTable(Struct, frozen=True, forbid_unknown_fields=True):
    """A `History` whose arrays are little-endian bytes."""

    closes: bytes
    symbols: tuple[str, ...]
    prices: bytes

    def __post_init__(self) -> None:
        fits = len(self.closes) % 8 == 0 and len(self.prices) == len(self.closes) * len(self.symbols)
        require(fits and len(set(self.symbols)) == len(self.symbols), "history", "is not a table of prices.")
        for symbol in self.symbols:
            check_name(symbol, "symbol")
        history = self.unpacked()
        rising = (np.diff(history.closes) > 0).all() and (np.abs(history.closes) < -MIN_TIME).all()
        require(bool(rising), "history", "must have rising closes.")
        require(not (np.abs(history.prices) > MAX_MAGNITUDE).any(), "history", "has a price that is too large.")

    @classmethod
    def of(cls, history: History) -> "PriceTable":
        return cls(history.closes.astype("<i8").tobytes(), history.symbols, history.prices.astype("<f8").tobytes())

    def unpacked(self) -> History:
        closes = np.frombuffer(self.closes, "<i8")
        return History(closes, self.symbols, np.frombuffer(self.prices, "<f8").reshape(len(closes), len(self.symbols)))


def digest_of(content: object) -> str:
    return hashlib.blake2b(msgspec.msgpack.encode(content), digest_size=12).hexdigest()


def rows_digest(rows: Iterable[Position | Instrument]) -> str:
    """It ignores the order of the rows, and the file and line that they came from."""
    return digest_of(sorted(msgspec.msgpack.encode(structs.replace(row, place="")) for row in rows))
