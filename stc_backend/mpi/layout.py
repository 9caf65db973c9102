"""Which rank holds which block of a tensor: index arithmetic, with no communication.

A mesh has two directions: 0 counts its rows and 1 its columns. Each direction cuts one axis of the
tensor, or none, and then the ranks along it hold copies.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from numpy.lib.array_utils import normalize_axis_index

Box = tuple[range, ...]  # a range of indices for each axis
Coords = tuple[int, ...]  # a rank's row and column
Split = tuple[int | None, ...]  # the axis that each direction cuts
Cuts = tuple[int, ...]  # where each part of an axis starts, then where the last one ends


class Layout(NamedTuple):
    shape: tuple[int, ...]
    split: Split
    cuts: tuple[Cuts, ...]  # for each direction; empty where it cuts nothing

    def box(self, coords: Coords) -> Box:
        """The block of the rank at `coords`."""
        box = [range(length) for length in self.shape]
        for axis, cuts, part in zip(self.split, self.cuts, coords, strict=True):
            if axis is not None:
                box[axis] = range(cuts[part], cuts[part + 1])
        return tuple(box)

    def largest_block(self) -> tuple[int, ...]:
        shape = list(self.shape)
        for axis, cuts in zip(self.split, self.cuts, strict=True):
            if axis is not None:
                shape[axis] = max(stop - start for start, stop in itertools.pairwise(cuts))
        return tuple(shape)

    def serves(self, sender: Coords, receiver: Coords) -> bool:
        """Among copies of a block, a receiver takes the one in its own row or column."""
        return all(axis is not None or sender[d] == receiver[d] for d, axis in enumerate(self.split))

    def senders(self, box: Box, receiver: Coords) -> list[Coords]:
        """The ranks whose blocks make up `box` for `receiver`."""
        if not all(box):
            return []
        parts = [
            [own] if axis is None else parts_touching(cuts, box[axis])
            for axis, cuts, own in zip(self.split, self.cuts, receiver, strict=True)
        ]
        return list(itertools.product(*parts))

    def take(self, axes: Sequence[int]) -> "Layout":
        """The layout of these axes in this order. A direction that cut another axis now holds copies."""
        split = tuple(axes.index(axis) if axis in axes else None for axis in self.split)
        cuts = tuple(() if axis is None else cuts for axis, cuts in zip(split, self.cuts, strict=True))
        return Layout(tuple(self.shape[axis] for axis in axes), split, cuts)


def even_layout(shape: tuple[int, ...], mesh_shape: Coords, split: Split | None = None) -> Layout:
    """Blocks of nearly equal size. Left to itself it cuts the two longest axes."""
    if split is None:
        longest = sorted(sorted(range(len(shape)), key=lambda axis: -shape[axis])[:2])
        split = (*longest, None, None)[:2]
        straight, crossed = (even_layout(shape, mesh_shape, axes) for axes in (split, split[::-1]))
        much_smaller = math.prod(crossed.largest_block()) < 0.9 * math.prod(straight.largest_block())
        return crossed if much_smaller else straight
    split = checked_split(split, len(shape), mesh_shape)
    cuts = [() if axis is None else even_cuts(shape[axis], mesh_shape[d]) for d, axis in enumerate(split)]
    return Layout(shape, split, tuple(cuts))


def checked_split(split: Split, ndim: int, mesh_shape: Coords) -> Split:
    """`split` with its axes counted from 0, and None for a direction that has only one rank."""
    if not isinstance(split, tuple | list) or len(split) != 2:
        raise ValueError(f"split must be a pair, each an axis or None, not {split!r}")
    axes = [None if axis is None else normalize_axis_index(axis, ndim, "split") for axis in split]
    if axes[0] is not None and axes[0] == axes[1]:
        raise ValueError(f"split names axis {axes[0]} twice")
    return tuple(axis if ranks > 1 else None for axis, ranks in zip(axes, mesh_shape, strict=True))


def even_cuts(length: int, parts: int) -> Cuts:
    """The same parts as `numpy.array_split` makes."""
    size, longer = divmod(length, parts)
    return tuple(part * size + min(part, longer) for part in range(parts + 1))


def parts_touching(cuts: Cuts, span: range) -> list[int]:
    bounds = enumerate(itertools.pairwise(cuts))
    return [part for part, (start, stop) in bounds if max(start, span.start) < min(stop, span.stop)]


def overlap(a: Box, b: Box) -> Box:
    return tuple(range(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(a, b, strict=True))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def slices_within(box: Box, outer: Box) -> tuple:
    """The index of `box` in an array that holds `outer`. It gives a view even with no axes."""
    pairs = zip(box, outer, strict=True)
    return (*(slice(x.start - y.start, x.start - y.start + len(x)) for x, y in pairs), ...)
