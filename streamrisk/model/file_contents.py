"""The contents of a user's files, in the form in which they travel to the engine as an instruction."""

import hashlib
from collections.abc import Iterable
from typing import Any, Literal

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

# The fields that instruments and limits have gained since their digests were first stored.
_LATER_FIELDS = frozenset({"attributes", "horizon", "reference", "slice", "persist"})


class PriceTable(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A `History` whose arrays are little-endian bytes."""

    closes: bytes
    symbols: tuple[str, ...]
    prices: bytes
    fixings: bytes = b""

    def __post_init__(self) -> None:
        fits = len(self.closes) % 8 == 0 and len(self.prices) == len(self.closes) * len(self.symbols)
        fits &= len(self.fixings) % len(self.prices) == 0 if self.prices else not self.fixings
        require(fits and len(set(self.symbols)) == len(self.symbols), "history", "is not a table of prices.")
        for symbol in self.symbols:
            check_name(symbol, "symbol")
        history = self.unpacked()
        rising = (np.diff(history.closes) > 0).all() and (np.abs(history.closes) < -MIN_TIME).all()
        require(bool(rising), "history", "must have rising closes.")
        for prices in (self.prices, self.fixings):
            is_too_large = (np.abs(np.frombuffer(prices, "<f8")) > MAX_MAGNITUDE).any()
            require(not is_too_large, "history", "has a price that is too large.")

    @classmethod
    def of(cls, history: History) -> "PriceTable":
        closes, prices = history.closes.astype("<i8").tobytes(), history.prices.astype("<f8").tobytes()
        fixings = b"" if history.fixings is None else history.fixings.astype("<f8").tobytes()
        return cls(closes, history.symbols, prices, fixings)

    def unpacked(self) -> History:
        closes = np.frombuffer(self.closes, "<i8")
        prices = np.frombuffer(self.prices, "<f8").reshape(len(closes), len(self.symbols))
        fixings = (
            np.frombuffer(self.fixings, "<f8").reshape(len(closes), -1, len(self.symbols)) if self.fixings else None
        )
        return History(closes, self.symbols, prices, fixings)


def as_first_stored(content: object, order: Literal["sorted"] | None = None) -> Any:
    """As plain values, without the later fields that are not in use. So a stored digest outlasts an upgrade."""
    return _without_later_fields(msgspec.to_builtins(content, order=order))


def _without_later_fields(value: Any) -> Any:
    if isinstance(value, dict):
        unused = {key for key in _LATER_FIELDS & value.keys() if value[key] in (None, "", {})}
        return {key: _without_later_fields(item) for key, item in value.items() if key not in unused}
    return [*map(_without_later_fields, value)] if isinstance(value, list | tuple) else value


def digest_of(content: object) -> str:
    return hashlib.blake2b(msgspec.msgpack.encode(content), digest_size=12).hexdigest()


def rows_digest(rows: Iterable[Position | Instrument]) -> str:
    """It ignores the order of the rows, and the file and line that they came from."""
    placeless = (structs.replace(row, place="") for row in rows)
    plain = (as_first_stored(row) if isinstance(row, Instrument) else row for row in placeless)
    return digest_of(sorted(map(msgspec.msgpack.encode, plain)))
