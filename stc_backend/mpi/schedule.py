"""How one step is divided among ranks and into panels. Every rank works out the same answer alone.

The step's loop nest is laid out like a tensor with one axis per label, so each mesh direction cuts
one label. SUMMA cuts a free label of A by rows and one of B by columns. An operand that lacks a
direction's label is needed by all ranks along it, and is broadcast there in panels. The same rule
covers batch labels, which both operands have, and summed labels, whose partial results are added up.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .layout import Box, Coords, Cuts, Layout, even_cuts

PANEL_WIDTH = 1536  # summed elements in a panel: about 4 KC. At 1024 the guard refuses normal data.
SMALLEST_PANEL = 1 << 18  # thin operands get wider panels, up to this many elements, to hide latency
MOVE_COST = 50  # multiply-adds that take as long as sending one element


class Operand(NamedTuple):
    labels: str
    layout: Layout

    def cut(self, direction: int) -> tuple[str | None, Cuts]:
        axis = self.layout.split[direction]
        return (None if axis is None else self.labels[axis]), self.layout.cuts[direction]

    def broadcast_directions(self, work: "Operand") -> tuple[int, ...]:
        """Where ranks need the same panel and hold different blocks."""
        return tuple(d for d in (0, 1) if self.cut(d)[0] and work.cut(d)[0] not in set(self.labels))

    def is_local(self, work: "Operand") -> bool:
        """Whether every rank already holds all that it needs."""
        return all(self.cut(d)[0] is None or self.cut(d) == work.cut(d) for d in (0, 1))

    def select(self, labels: str) -> Layout:
        return self.layout.take([self.labels.index(label) for label in labels])


Panel = dict[str, range]  # for the labels that it narrows, offsets into a rank's range


class Schedule(NamedTuple):
    work: Operand  # the loop nest
    panels: list[Panel]
    summed_directions: tuple[int, ...]  # where the ranks' results are partial sums

    def box(self, labels: str, coords: Coords, panel: Panel) -> Box:
        """What the rank at `coords` needs of an operand for one panel."""
        spans = dict(zip(self.work.labels, self.work.layout.box(coords), strict=True))
        for label, offsets in panel.items():
            spans[label] = spans[label][offsets.start : offsets.stop]
        return tuple(spans[label] for label in labels)

    def largest_panel(self, labels: str) -> tuple[int, ...]:
        lengths = _local_lengths(self.work)
        for label in self.panels[0]:
            lengths[label] = max(len(panel[label]) for panel in self.panels)
        return tuple(lengths[label] for label in labels)


@functools.lru_cache(maxsize=128)
def schedule(
    operands: tuple[Operand, ...],
    output: str,
    out: Layout | None,
    mesh_shape: Coords,
    dtype: np.dtype,
    panel_width: int | None = None,
) -> Schedule:
    """The cheapest division of a step whose result goes to `out`, or wherever suits the step."""
    sizes = {label: n for x in operands for label, n in zip(x.labels, x.layout.shape, strict=True)}
    labels = "".join(sizes)
    tensors = operands if out is None else (Operand(output, out), *operands)
    # MPI has no sum for bool or float16, and some of its sums of short integers saturate.
    allowed = labels if dtype.itemsize >= 4 else output
    choices = [_choices(d, mesh_shape[d], tensors, output, {x: sizes[x] for x in allowed}) for d in (0, 1)]
    candidates = []
    for (row, row_cuts), (column, column_cuts) in itertools.product(*choices):
        if row is None or row != column:
            split = tuple(None if label is None else labels.index(label) for label in (row, column))
            candidates.append(Operand(labels, Layout(tuple(sizes.values()), split, (row_cuts, column_cuts))))
    work = min(candidates, key=lambda work: _cost(work, operands, output, out))
    panels = _panels(work, operands, output, panel_width or PANEL_WIDTH)
    return Schedule(work, panels, _summed_directions(work, output))


def _choices(
    direction: int, ranks: int, tensors: tuple[Operand, ...], output: str, sizes: dict[str, int]
) -> list[tuple[str | None, Cuts]]:
    """Labels worth cutting: as a tensor is cut already, and the two longest of each role."""
    if ranks == 1:
        return [(None, ())]
    present = [x.cut(direction) for x in tensors if x.cut(direction)[0] in sizes]
    by_role: dict[tuple[bool, ...], list[str]] = {}
    for label in sorted(sizes, key=lambda label: -sizes[label]):
        by_role.setdefault((label in output, *(label in x.labels for x in tensors)), []).append(label)
    even = [(label, even_cuts(sizes[label], ranks)) for labels in by_role.values() for label in labels[:2]]
    return [*present, *even, (None, ())]


def _cost(work: Operand, operands: tuple[Operand, ...], output: str, out: Layout | None) -> int:
    """The busiest rank's time, in multiply-adds."""
    lengths = _local_lengths(work)

    def entries(labels: str) -> int:
        return math.prod(lengths[label] for label in labels)

    moved = sum(_hops(x, work, output) * entries(x.labels) for x in operands)
    result_hops = 2 * len(_summed_directions(work, output)) + (out not in (None, work.select(output)))
    time = entries(work.labels) + MOVE_COST * (moved + result_hops * entries(output))
    # A result that has to move takes memory beyond its block. Unless it is small, that must halve the time.
    largest = max(math.prod(x.layout.largest_block()) for x in operands)
    return 2 * time if result_hops and 4 * entries(output) > largest else time


def _hops(operand: Operand, work: Operand, output: str) -> int:
    """One to collect a panel on its root, unless it is there already, and one to broadcast it."""
    broadcast = operand.broadcast_directions(work)
    elsewhere = any(
        label in output if d in broadcast else (label, cuts) != work.cut(d)
        for d, (label, cuts) in enumerate(map(operand.cut, (0, 1)))
        if label
    )
    return elsewhere + bool(broadcast)


def _panels(work: Operand, operands: tuple[Operand, ...], output: str, width: int) -> list[Panel]:
    """Cut the summed labels, one after another, until a panel has about `width` summed elements."""
    lengths = _local_lengths(work)
    summed = [x for x in work.labels if x not in output and all(x in y.labels for y in operands)]
    moving = [x for x in operands if not x.is_local(work)]
    if not moving or not all(lengths.values()):
        return [{}]
    breadth = sum(math.prod(lengths[label] for label in x.labels if label not in summed) for x in moving)
    width = max(width, SMALLEST_PANEL // breadth)

    owners: dict[str | None, set[int]] = {}
    for x in moving:
        for label, cuts in map(x.cut, x.broadcast_directions(work)):
            if label not in (work.cut(0)[0], work.cut(1)[0]):
                owners.setdefault(label, set()).update(cuts)

    spans = {}
    rest = math.prod(lengths[label] for label in summed)
    for label in sorted(summed, key=lambda label: label not in owners):
        rest //= lengths[label]
        spans[label] = _spans(lengths[label], max(1, round(width / rest)), sorted(owners.get(label, ())))
        if rest <= width:
            break
    return [dict(zip(spans, panel, strict=True)) for panel in itertools.product(*spans.values())]


def _spans(length: int, step: int, owners: list[int]) -> list[range]:
    """Ranges of about `step` that end where blocks do, unless blocks are much narrower than that."""
    if not owners or 2 * length < step * (len(owners) - 1):
        owners = [0, length]
    multiple = 4 if step >= 64 else 1  # a width that Strassen cannot halve costs a pass over the result
    cuts = [length]
    for start, stop in itertools.pairwise(owners):
        parts = max(1, round((stop - start) / step))
        cuts += [start + cut // multiple * multiple for cut in even_cuts(stop - start, parts)[:-1]]
    return list(itertools.starmap(range, itertools.pairwise(sorted(cuts))))


def _summed_directions(work: Operand, output: str) -> tuple[int, ...]:
    return tuple(d for d in (0, 1) if work.cut(d)[0] not in (None, *output))


def _local_lengths(work: Operand) -> dict[str, int]:
    return dict(zip(work.labels, work.layout.largest_block(), strict=True))
