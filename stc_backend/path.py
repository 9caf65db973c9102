"""Breaks an expression into steps of one or two operands, along opt_einsum's path."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import opt_einsum

from .subscripts import Expression, Shape


class Link(NamedTuple):
    """Operands are numbered in order, and each link's result takes the next number."""

    inputs: tuple[int, ...]
    expression: Expression


def normalise(optimize: Any) -> Any:
    """einsum's `optimize` as "auto", another of opt_einsum's methods, or an explicit path; hashable."""
    if optimize is None or isinstance(optimize, bool):
        return "auto"
    if isinstance(optimize, str | opt_einsum.paths.PathOptimizer):
        return optimize
    try:
        items = list(optimize)
        if items and items[0] == "einsum_path":
            del items[0]
        return tuple(tuple(int(position) for position in item) for item in items)
    except (TypeError, ValueError):
        raise TypeError(f"did not understand the path optimize={optimize!r}") from None


def _search(terms: Sequence[str], expression: Expression, method: Any) -> Sequence[Sequence[int]]:
    if len(terms) <= 2 and method == "auto":
        return [range(len(terms))]
    shapes = [[expression.sizes[label] for label in term] for term in terms]
    subscripts = f"{','.join(terms)}->{expression.output}"
    return opt_einsum.contract_path(subscripts, *shapes, shapes=True, optimize=method)[0]


def _groups(path: Sequence[Sequence[int]], count: int) -> Iterator[list[int]]:
    """Turns positions in a shrinking list into places in it, checking them."""
    for positions in path:
        if (
            not positions
            or len(set(positions)) < len(positions)
            or not all(0 <= p < count for p in positions)
        ):
            raise ValueError(f"the path's step {tuple(positions)} does not fit the {count} operands left")
        count -= len(positions) - 1
        yield sorted(positions)
    if count != 1:
        raise RuntimeError(
            f"Invalid einsum_path is specified: {count - 1} more operands has to be contracted."
        )


def links(expression: Expression, shapes: Sequence[Shape], optimize: Any) -> list[Link]:
    sizes, terms = expression.sizes, list(expression.inputs)
    # An axis of length 1 is broadcast, so its operand does not really have that label.
    held = [
        {x for x, n in zip(t, shape, strict=True) if n == sizes[x]}
        for t, shape in zip(terms, shapes, strict=True)
    ]
    live = list(range(len(terms)))
    chain: list[Link] = []

    def wanted_beyond(group: Sequence[int]) -> set[str]:
        return set(expression.output).union(*(held[number] for number in live if number not in group))

    def link(*group: int) -> int:
        inputs = tuple(terms[number] for number in group)
        here = set().union(*(held[number] for number in group))
        output = "".join(dict.fromkeys(x for x in "".join(inputs) if x in here and x in wanted_beyond(group)))
        if len(group) == len(live):
            output = expression.output
        chain.append(
            Link(
                group, Expression(inputs, output, {x: sizes[x] if x in here else 1 for x in "".join(inputs)})
            )
        )
        live[:] = [*(number for number in live if number not in group), len(terms)]
        terms.append(output)
        held.append(set(output))
        return live[-1]

    def summed_alone(number: int, other: int) -> int:
        """Sums the labels that only this operand has, unless the other adds no work to that sum."""
        lonely = any(sizes[x] > 1 for x in held[number] - wanted_beyond([number]))
        return link(number) if lonely and any(sizes[x] > 1 for x in held[other] - held[number]) else number

    path = optimize if isinstance(optimize, tuple) else _search(terms, expression, optimize)
    for positions in list(_groups(path or [range(len(terms))] * (len(terms) == 1), len(terms))):
        first, *others = (live[position] for position in positions)
        if not others:
            link(first)
        for other in others:
            first = summed_alone(first, other)
            first = link(first, summed_alone(other, first))
    return chain


def limits_memory(optimize: Any) -> bool:
    """Whether this is NumPy's (method, largest intermediate) form."""
    pair = isinstance(optimize, tuple | list) and len(optimize) == 2
    return pair and isinstance(optimize[0], str) and isinstance(optimize[1], int | float)


def is_numpys(optimize: Any) -> bool:
    """Whether NumPy understands this `optimize` too."""
    if isinstance(optimize, tuple | list):
        return limits_memory(optimize) or (len(optimize) > 0 and optimize[0] == "einsum_path")
    return optimize is True or optimize in ("greedy", "optimal")
