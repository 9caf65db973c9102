"""Where an array's elements lie, and new arrays that lie as a plan wants."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .native import address
from .subscripts import Shape

CACHE_LINE = 64
HUGE_PAGE = 2 << 20
ALIGN_FROM_BYTES = 64 << 10  # below this, aligning a result costs more than it saves
FRESH_FROM_BYTES = 32 << 20  # from here on, the allocator hands out pages that were never touched


class Layout(NamedTuple):
    shape: Shape
    strides: tuple[int, ...]
    dtype: np.dtype
    aligned: bool = True

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def overlaps_itself(self) -> bool:
        """Whether two entries may share memory."""
        reach = self.dtype.itemsize
        for stride, length in sorted(zip(map(abs, self.strides), self.shape, strict=True)):
            if length > 1 and stride < reach:
                return True
            reach += stride * (length - 1)
        return False


def layout_of(array: np.ndarray) -> Layout:
    return Layout(array.shape, array.strides, array.dtype, array.flags.aligned)


def dense(shape: Shape, dtype: np.dtype, fastest_first: Iterable[int]) -> Layout:
    """A layout with no gaps. Axes that the order leaves out get stride 0."""
    strides, stride = [0] * len(shape), dtype.itemsize
    for axis in fastest_first:
        strides[axis] = stride
        stride *= shape[axis]
    return Layout(shape, tuple(strides), dtype)


def dense_like(layout: Layout, dtype: np.dtype) -> Layout:
    """The layout of a converted copy, in which broadcast axes stay broadcast."""
    stored = [axis for axis, stride in enumerate(layout.strides) if stride]
    return dense(layout.shape, dtype, sorted(stored, key=lambda axis: abs(layout.strides[axis])))


def allocate(layout: Layout) -> np.ndarray:
    """An uninitialised array. A large one starts on a cache line, so that no vector straddles two."""
    shape, strides, dtype, _ = layout
    nbytes = layout.nbytes
    if nbytes < ALIGN_FROM_BYTES:
        return np.ndarray(shape, dtype, None, 0, strides)
    alignment = HUGE_PAGE if nbytes >= FRESH_FROM_BYTES else CACHE_LINE
    try:
        memory = np.empty(nbytes + 2 * alignment, np.uint8)
    except (MemoryError, ValueError):
        raise MemoryError(
            f"cannot allocate {nbytes / 2**30:.3g} GiB for a {dtype} array of shape {shape}"
        ) from None
    return np.ndarray(shape, dtype, memory, -address(memory) % alignment, strides)


def convert(array: np.ndarray, layout: Layout) -> np.ndarray:
    """A copy of the array in a layout from `dense_like`."""
    stored = array[(*(slice(None if stride else 1) for stride in layout.strides), ...)]
    copy = allocate(layout._replace(shape=stored.shape))
    np.copyto(copy, stored, casting="unsafe")
    return copy
