"""An expression in the form that the C planner reads. See stc_make_plan in stc.h."""

import functools
import struct
from collections.abc import Sequence
from typing import NamedTuple

from .path import Link
from .slicing import Loop
from .subscripts import parse

Order = tuple[int, ...] | None  # the result's axes, fastest first; None leaves the planner the choice


class Form(NamedTuple):
    words: bytes
    labels: str  # by their numbers
    steps: tuple[str, ...]  # each link's subscripts


def _form(
    inputs: Sequence[str],
    steps: Sequence[tuple[Sequence[int], Sequence[str], str]],
    loops: Sequence[Loop],
    order: Order,
    strict: bool,
) -> Form:
    labels = "".join(dict.fromkeys("".join(inputs)))
    number = dict(zip(labels, range(len(labels)), strict=True)).__getitem__
    words = [len(labels), len(inputs), len(steps), len(loops), strict, order is not None]
    for term in inputs:
        words += len(term), *map(number, term)
    for numbers, _, output in steps:
        words += numbers[0], numbers[1] if len(numbers) > 1 else -1, len(output), *map(number, output)
    for first, count, pieces in loops:
        words += first, count, len(pieces), *(word for x in pieces for word in (number(x), pieces[x]))
    words += order or ()
    names = tuple([f"{','.join(terms)}->{output}" for _, terms, output in steps])
    return Form(struct.pack(f"{len(words)}q", *words), labels, names)


def of_path(inputs: Sequence[str], links: Sequence[Link], loops: Sequence[Loop], order: Order) -> Form:
    steps = [(numbers, step.inputs, step.output) for numbers, step in links]
    return _form(inputs, steps, loops, order, strict=False)


def of_pair(a: str, b: str, output: str, order: Order) -> Form:
    """One step, whose lengths the planner checks."""
    return _form((a, b), [((0, 1), (a, b), output)], (), order, strict=True)


@functools.lru_cache(1024)
def of_plain_pair(subscripts: str, rank_a: int, rank_b: int, in_c_order: bool) -> Form | None:
    """The same from subscripts, unless they are wrong or leave an operand something to sum alone."""
    try:
        (a, b), output, _ = parse(subscripts, [(1,) * rank_a, (1,) * rank_b])
    except ValueError:
        return None
    if not set(a).symmetric_difference(b).issubset(output):
        return None
    return of_pair(a, b, output, tuple(range(len(output)))[::-1] if in_c_order else None)
