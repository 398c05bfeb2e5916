"""Large arrays whose memory is used again, since fresh pages cost more than most kernels."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Floats

_SMALLEST = 2**16
_LARGEST = 2**20 + 2**16
"""In values. The largest is a batch, with room for its last waveform."""
_idle: deque[memoryview] = deque(maxlen=32)


def reused_array(shape: tuple[int, ...]) -> Floats:
    """An array of floats with unset values, as from `np.empty`.

    The memory of a large one goes to the next caller once no array looks at it any more.
    """
    size = math.prod(shape)
    if not _SMALLEST <= size <= _LARGEST:
        return np.empty(shape)
    try:
        memory = _idle.pop()
    except IndexError:
        memory = np.empty(_LARGEST).data
    array = np.frombuffer(memory, np.float64, size)
    give_back = weakref.finalize(array, _idle.append, memory)
    give_back.atexit = False
    return array.reshape(shape)


def copy_of(values: NDArray[Any]) -> NDArray[Any]:
    """`values.copy()`. For records this is several times as fast, since numpy copies by field."""
    as_bytes = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    return as_bytes.copy().view(values.dtype).reshape(values.shape)
