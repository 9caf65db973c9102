"""Where an array's elements lie."""

import numpy as np
from numpy import ndarray


def overlaps_itself(array: ndarray) -> bool:
    """Whether two entries may share memory."""
    reach = array.itemsize
    for stride, length in sorted(zip(map(abs, array.strides), array.shape, strict=True)):
        if length > 1 and stride < reach:
            return True
        reach += stride * (length - 1)
    return False


def fastest_first(array: ndarray) -> tuple[int, ...]:
    """The axes in the order of their strides."""
    return tuple(sorted(range(array.ndim), key=lambda axis: abs(array.strides[axis])))


def c_order(rank: int) -> tuple[int, ...]:
    return tuple(range(rank - 1, -1, -1))


def placeholder(shape: tuple[int, ...], dtype: np.dtype) -> ndarray:
    """Has the layout of an array in C order, for planning. It has no memory, and must never be read."""
    strides = np.cumprod([dtype.itemsize, *shape[:0:-1]])[::-1][: len(shape)]
    return np.lib.stride_tricks.as_strided(np.empty(1, dtype), shape, strides.tolist(), writeable=False)
