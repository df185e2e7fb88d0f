import numpy as np

from streamrisk.risk.scenarios.buffer_pool import BufferPool


def test_memory_is_used_again_only_once_no_view_of_it_is_left():
    spare = BufferPool()
    row = spare.matrix(4, 5)[2].T[1:]
    address = row.ctypes.data
    other = spare.matrix(4, 5)
    assert not np.shares_memory(row, other)
    del row
    assert spare.matrix(4, 5)[2, 1:].ctypes.data == address
