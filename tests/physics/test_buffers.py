import numpy as np

from sipmreco._physics.buffers import reused_array


def test_memory_is_used_again_only_when_no_view_is_left():
    first = reused_array((1000, 100))
    address, kept = first.ctypes.data, first[3, 5:].T
    del first
    second = reused_array((1000, 100))
    assert not np.shares_memory(kept, second)
    del kept
    assert reused_array((500, 200)).ctypes.data == address
