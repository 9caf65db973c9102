"""Slices a path, so that a large intermediate is made and used up in pieces that stay in cache.

Links that hand large intermediates to each other form a group. The group runs in a loop, once for each
combination of pieces of a few labels. Where such a label is summed, the group's last link adds the slices up.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..native import MAX_AXES, MAX_RAGGED
from .path import Link

PIECE_BYTES = 1 << 20  # the most that one intermediate takes in a loop that saves memory
LARGE_PIECE_BYTES = 16 << 20  # the same in one that is only for speed

# How many times dearer slicing may make a group. At 1 it is only for speed.
IF_FASTER, IF_AFFORDABLE, ALWAYS = 1.0, 4.0, math.inf

# Costs in multiplications: the model in C knows them better, but here they only rank the labels.
FROM_CACHE, FROM_MEMORY = 4, 16  # an entry that is read or written
JUMP_ENTRIES = 20  # as many entries as a jump in memory costs
STEP = 100_000


class Loop(NamedTuple):
    first: int  # link
    links: int
    pieces: dict[str, int]


class Operand(NamedTuple):
    labels: str  # fastest first, and only those that are stored
    converted: bool  # to the result's type, which makes an intermediate too


class _Group:
    """Links whose intermediates are too large, and the cost of running them on pieces."""

    def __init__(
        self, links: Sequence[Link], inner: set[int], operands: Sequence[Operand], most: int
    ) -> None:
        self.most = most
        self.lengths = {x: n for link in links for x, n in link.expression.sizes.items() if n > 1}
        self.steps = [[x for x, n in link.expression.sizes.items() if n > 1] for link in links]
        self.large: list[str] = []  # the labels of each tensor that must shrink
        self.outer: list[str] = [links[-1].expression.output[::-1]] * 2  # that is read and written
        for link in links:
            for number, term in zip(link.inputs, link.expression.inputs, strict=True):
                operand = operands[number] if number < len(operands) else Operand(term[::-1], False)
                if number in inner or operand.converted:
                    self.large.append(operand.labels)
                if number not in inner:
                    self.outer.append(operand.labels)

    def _outer_cost(self, labels: str, pieces: dict[str, int]) -> float:
        size = _size(labels, pieces)
        if _size(labels, self.lengths) <= self.most:
            return size * FROM_CACHE
        cut = next((at for at, x in enumerate(labels) if pieces.get(x) != self.lengths.get(x)), len(labels))
        return size * FROM_MEMORY * (1 + JUMP_ENTRIES / _size(labels[: cut + 1], pieces))

    def cost(self, pieces: dict[str, int], large_entry: int = FROM_CACHE) -> float:
        """As a logarithm, for the count of slices may be beyond any float."""
        cost = sum(_size(labels, pieces) + STEP for labels in self.steps)
        cost += sum(2 * large_entry * _size(labels, pieces) for labels in self.large)
        outer = sum(self._outer_cost(labels, pieces) for labels in self.outer)
        return math.log(cost + int(outer)) + sum(math.log(n / pieces[x]) for x, n in self.lengths.items())

    def pieces(self, tolerance: float) -> dict[str, int]:
        """Halves the label that costs least for each intermediate that it shrinks, until all fit."""
        pieces = dict(self.lengths)
        allowed = self.cost(pieces, FROM_MEMORY) + math.log(tolerance)
        while too_large := [labels for labels in self.large if _size(labels, pieces) > self.most]:
            now = self.cost(pieces)
            trials = [
                (pieces | {x: _half(pieces[x])}, sum(x in labels for labels in too_large))
                for x in max(too_large, key=lambda labels: _size(labels, pieces))
                if pieces.get(x, 1) > 1
            ]
            pieces, _ = min(trials, key=lambda trial: (self.cost(trial[0]) - now) / trial[1])
            if self.cost(pieces) > allowed:
                return {}
        cuts = {x: piece for x, piece in pieces.items() if piece < self.lengths[x]}
        for x in [x for x in cuts if self.lengths[x] % cuts[x]][
            MAX_RAGGED:
        ]:  # each doubles the steps to plan
            cuts[x] = next(piece for piece in range(cuts[x], 0, -1) if self.lengths[x] % piece == 0)
        return cuts if len(cuts) <= MAX_AXES else {}


def _size(labels: Sequence[str], lengths: dict[str, int]) -> int:
    return math.prod([lengths.get(label, 1) for label in labels])


def _half(length: int) -> int:
    """In whole vectors and tiles, where it is long enough."""
    unit = 24 if length > 96 else 8 if length > 32 else 1
    return -(-length // (2 * unit)) * unit


def _piece_bytes(operands: Sequence[Operand], tolerance: float, l3: int) -> int:
    """What stays in L3 gains less by smaller pieces than their shorter steps lose."""
    if tolerance > IF_FASTER or any(operand.converted for operand in operands):
        return PIECE_BYTES
    return max(PIECE_BYTES, min(LARGE_PIECE_BYTES, l3 // 3))


def sliced(
    links: list[Link], operands: Sequence[Operand], itemsize: int, tolerance: float, l3: int
) -> tuple[list[Link], list[Loop]]:
    """The same links with each group's side by side, and the loops over them."""
    most, first = _piece_bytes(operands, tolerance, l3) // itemsize, len(operands)
    large = {first + at for at, link in enumerate(links[:-1]) if math.prod(link.expression.shape) > most}
    if not large and not any(operand.converted for operand in operands):
        return links, []

    ordered: list[Link] = []
    loops: list[Loop] = []
    renumbered = {number: number for number in range(first)}
    for root in range(first, first + len(links)):
        if root in large:
            continue
        members = [root]
        for member in members:
            members += large.intersection(links[member - first].inputs)
        members.sort()
        group = [links[member - first] for member in members]
        if pieces := _Group(group, large, operands, most).pieces(tolerance):
            loops.append(Loop(len(ordered), len(group), pieces))
        for member, link in zip(members, group, strict=True):
            renumbered[member] = first + len(ordered)
            ordered.append(link._replace(inputs=tuple(renumbered[number] for number in link.inputs)))
    return ordered, loops
