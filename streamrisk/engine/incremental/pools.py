"""Arrays with spare room at the end, from which the tables take what they need."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamrisk.model.arrays import IntArray

# A pool has this share more than its first user asks for, and at least this many elements more.
_SPARE_SHARE, _LEAST_SPARE = 0.5, 4096


class OutOfRoomError(Exception):
    """The tables may be half changed, so they must be built again. That also frees the room that is no longer used."""


class ArrayPool:
    """Parallel `arrays`, which get their size from the first `take` and never move. Nothing is given back."""

    def __init__(self, *dtypes: DTypeLike, zeroed: bool = True) -> None:
        self._make = np.zeros if zeroed else np.empty
        self.arrays: list[NDArray[Any]] = [np.zeros(0, dtype) for dtype in dtypes]
        self.used = 0

    def take(self, sizes: IntArray) -> IntArray:
        """Returns where each of the new blocks starts."""
        start, end = self.used, self.used + int(sizes.sum())
        if end > len(self.arrays[0]):
            if self.used:
                raise OutOfRoomError
            self.arrays = [self._make(end + max(int(end * _SPARE_SHARE), _LEAST_SPARE), a.dtype) for a in self.arrays]
        self.used = end
        return np.asarray(start + np.cumsum(sizes, dtype=np.int64) - sizes)

    def in_use(self) -> list[NDArray[Any]]:
        return [array[: self.used] for array in self.arrays]


def ranges(starts: IntArray, counts: IntArray) -> IntArray:
    """The indices of all these blocks, one block after another."""
    ends = np.cumsum(counts, dtype=np.int64)
    return np.asarray(np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts))


def as_bytes(records: NDArray[Any]) -> NDArray[np.void]:
    """A view that is copied a whole record at a time. Numpy copies a record array field by field."""
    return records.view(f"V{records.itemsize}")
