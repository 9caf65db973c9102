"""Labels and strides become bundles of axes: the batch, m, n and k of a matrix product."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .layout import Layout, dense
from .subscripts import Expression

A, B, C = range(3)
FAR = 1 << 62  # the stride of an axis that is not there


class Axis(NamedTuple):
    length: int
    strides: tuple[int, int, int]  # bytes, in A, B and C
    label: str = ""


class Bundle(NamedTuple):
    """Axes that count as one matrix dimension, fastest first. See stc_bundle in stc.h."""

    axes: tuple[Axis, ...] = ()
    size: int = 1
    tile: tuple[int, int] = (0, 0)

    def run(self, operand: int, stride: int) -> int:
        """For how many indices on end the operand's offsets are `stride` apart."""
        span = 1
        for axis in self.axes:
            if axis.strides[operand] != span * stride:
                break
            if self.tile[0]:
                return self.tile[0]
            span *= axis.length
        return span


class Problem(NamedTuple):
    """One pairwise contraction. Axes of length 1 are left out."""

    kept: tuple[Axis, ...]
    summed: tuple[Axis, ...]
    dtypes: tuple[np.dtype, np.dtype, np.dtype]
    free: bool  # C's strides are still ours to choose
    plain_sum: bool = False  # B is the scalar 1
    swapped: bool = False

    def transposed(self) -> "Problem":
        """The same contraction with A and B exchanged."""
        kept, summed = (
            tuple(Axis(length, (b, a, c), label) for length, (a, b, c), label in axes)
            for axes in (self.kept, self.summed)
        )
        dtypes = self.dtypes[B], self.dtypes[A], self.dtypes[C]
        return self._replace(kept=kept, summed=summed, dtypes=dtypes, swapped=not self.swapped)

    def split_kept(self) -> tuple[list[Axis], list[Axis], list[Axis]]:
        """C's axes as batch, m and n. An operand that is broadcast along an axis does not have it."""
        batch = [axis for axis in self.kept if axis.strides[A] and axis.strides[B]]
        m = [axis for axis in self.kept if not axis.strides[B]]
        n = [axis for axis in self.kept if axis.strides[B] and not axis.strides[A]]
        return batch, m, n

    def volume(self, operand: int) -> int:
        """How many distinct elements an operand has."""
        if operand == C:
            return size(self.kept)
        return size(axis for axis in self.kept + self.summed if axis.strides[operand])

    def nearest(self, operand: int) -> Axis | None:
        """The axis along which an operand's memory runs."""
        axes = [axis for axis in self.kept + self.summed if axis.strides[operand]]
        return min(axes, key=lambda axis: abs(axis.strides[operand]), default=None)


def size(axes: Iterable[Axis]) -> int:
    return math.prod([axis.length for axis in axes])


def least_stride(axes: Iterable[Axis], operand: int) -> int:
    return min([abs(axis.strides[operand]) or FAR for axis in axes], default=FAR)


def by_stride(axes: Iterable[Axis], operand: int) -> list[Axis]:
    return sorted(axes, key=lambda axis: abs(axis.strides[operand]) or FAR)


def lower(expression: Expression, operands: Sequence[Layout], dtype: np.dtype, c: Layout | None) -> Problem:
    """A repeated label adds up its strides, which walks the diagonal. A lone operand is summed."""
    strides = {label: [0, 0, 0] for label, length in expression.sizes.items() if length > 1}
    tensors = list(zip((A, B), expression.inputs, operands, strict=False))
    for operand, term, layout in tensors + ([(C, expression.output, c)] if c else []):
        for label, length, stride in zip(term, layout.shape, layout.strides, strict=True):
            if length > 1:
                strides[label][operand] += stride
    axes = [Axis(expression.sizes[label], (x, y, z), label) for label, (x, y, z) in strides.items()]
    kept = tuple(axis for axis in axes if axis.label in expression.output)
    summed = tuple(axis for axis in axes if axis.label not in expression.output)
    plain_sum = len(operands) == 1
    dtypes = operands[A].dtype, dtype if plain_sum else operands[B].dtype, dtype
    return Problem(kept, summed, dtypes, c is None, plain_sum)


def place(problem: Problem, *groups: Sequence[Axis]) -> tuple[list[list[Axis]], str]:
    """If C's layout is free, lays C out in the order of the groups. Also returns that order's labels."""
    placed, stride = [list(group) for group in groups], problem.dtypes[C].itemsize
    kept = [axis.label for axis in problem.kept]
    for group in placed if problem.free else ():
        for index, (length, (a, b, _), label) in enumerate(group):
            if label in kept:
                group[index] = Axis(length, (a, b, stride), label)
                stride *= length
    return placed, "".join([axis.label for group in groups for axis in group if axis.label in kept])


def result_layout(expression: Expression, dtype: np.dtype, fastest_first: str) -> Layout:
    order = fastest_first + "".join(label for label in expression.output if label not in fastest_first)
    return dense(expression.shape, dtype, map(expression.output.index, order))


def merge(axes: Iterable[Axis]) -> Bundle:
    """A bundle in the given order, with neighbours fused where they are contiguous in every operand."""
    merged: list[Axis] = []
    for axis in axes:
        if merged and axis.strides == tuple([merged[-1].length * stride for stride in merged[-1].strides]):
            merged[-1] = merged[-1]._replace(length=merged[-1].length * axis.length)
        else:
            merged.append(axis)
    return Bundle(tuple(merged), size(merged))


def arrange(problem: Problem, axes: Sequence[Axis], first: int, second: int, tile: tuple[int, int]) -> Bundle:
    """Orders a bundle that two operands share, so that both use whole cache lines.

    `first` has its way unless only `second`'s memory runs along these axes. If both do, along different
    axes, those two are walked in tiles of about `tile` elements.
    """
    if len(axes) < 2:
        return merge(axes)
    labels = [axis.label for axis in axes]
    runs_here = [(axis := problem.nearest(x)) is not None and axis.label in labels for x in (first, second)]
    if runs_here == [False, True]:
        return merge(by_stride(axes, second))
    bundle = merge(by_stride(axes, first))
    x, y = bundle.axes[0], by_stride(bundle.axes, second)[0]
    if not all(runs_here) or x == y:
        return bundle
    ordered = (x, y, *(axis for axis in bundle.axes[1:] if axis is not y))
    return Bundle(ordered, bundle.size, tile if x.length >= 2 * tile[0] else (0, 0))
