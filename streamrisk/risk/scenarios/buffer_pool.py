"""Reusable memory for a large matrix that is rebuilt at every close."""

import weakref
from collections import deque

import numpy as np

from streamrisk.model.arrays import FloatArray


class BufferPool:
    """Reuses the last matrix that was freed, because getting new pages from the system costs more than filling them."""

    def __init__(self) -> None:
        self._free: deque[FloatArray] = deque(maxlen=1)

    def matrix(self, rows: int, columns: int) -> FloatArray:
        """Returns an uninitialised matrix, whose memory goes back to the pool once nothing refers to it."""
        memory = self._free.pop() if self._free else np.empty(0)
        if memory.size != rows * columns:
            memory = np.empty(rows * columns)
        # Every view of `lent` keeps it alive, because its own base is not an array.
        lent = np.asarray(memory.data)
        weakref.finalize(lent, self._free.append, memory)
        return lent.reshape(rows, columns)
