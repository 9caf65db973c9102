"""An expression in the form that the C planner reads. See stc_make_plan in stc.h."""

import functools
import struct
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from .slicing import Loop
from .subscripts import SYMBOLS, parse

Order = tuple[int, ...] | None  # the result's axes, fastest first; None leaves the planner the choice


class Form(NamedTuple):
    words: bytes
    labels: str = SYMBOLS  # by their numbers

    @property
    def link_count(self) -> int:
        return struct.unpack_from("3q", self.words)[2]

    def steps(self) -> list[str]:
        """Each link's subscripts."""
        words = iter(memoryview(self.words).cast("q"))
        _, operands, links, *_ = islice(words, 6)

        def term() -> str:
            return "".join(self.labels[number] for number in islice(words, next(words)))

        terms, steps = [term() for _ in range(operands)], []
        for _ in range(links):
            inputs = [terms[number] for number in islice(words, 2) if number >= 0]
            terms.append(term())
            steps.append(f"{','.join(inputs)}->{terms[-1]}")
        return steps


def of_path(
    inputs: Sequence[str],
    links: Sequence[tuple[Sequence[int], str]],
    loops: Sequence[Loop],
    order: Order,
    strict: bool = False,
) -> Form:
    """Each link is its inputs' numbers and its result's labels."""
    labels = "".join(dict.fromkeys("".join(inputs)))
    number = dict(zip(labels, range(len(labels)), strict=True)).__getitem__
    words = bytearray()

    def add(*more: int) -> None:
        words.extend(struct.pack(f"{len(more)}q", *more))

    add(len(labels), len(inputs), len(links), len(loops), strict, order is not None)
    for term in inputs:
        add(len(term), *map(number, term))
    for numbers, output in links:
        add(numbers[0], numbers[1] if len(numbers) > 1 else -1, len(output), *map(number, output))
    for first, count, pieces in loops:
        add(first, count, len(pieces), *(word for x in pieces for word in (number(x), pieces[x])))
    add(*order or ())
    return Form(bytes(words), labels)


@functools.lru_cache(1024)
def of_plain_pair(subscripts: str, rank_a: int, rank_b: int, in_c_order: bool) -> Form | None:
    """One step, whose lengths C checks. None if the subscripts are wrong or leave a label to sum alone."""
    try:
        (a, b), output, _ = parse(subscripts, [(1,) * rank_a, (1,) * rank_b])
    except ValueError:
        return None
    if not set(a).symmetric_difference(b).issubset(output):
        return None
    order = tuple(range(len(output)))[::-1] if in_c_order else None
    return of_path((a, b), [((0, 1), output)], (), order, strict=True)
