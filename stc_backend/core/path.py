"""Breaks an expression into steps of one or two operands, along opt_einsum's path."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from .subscripts import Expression, Shape

SEARCHED_OPERANDS = 6  # up to here, the search is exact
SIZE_IN_FLOPS = 8  # what an intermediate's entry costs, so that of two paths of equal flops the leaner wins


class Link(NamedTuple):
    """Operands are numbered in order, and each link's result takes the next number."""

    inputs: tuple[int, ...]
    expression: Expression


def normalise(optimize: Any) -> Any:
    """einsum's `optimize` as "auto", another of opt_einsum's methods, or an explicit path; hashable."""
    if optimize is None or isinstance(optimize, bool):
        return "auto"
    if isinstance(optimize, str) or callable(optimize):
        return optimize
    if limits_memory(optimize):
        return optimize[0]
    try:
        items = list(optimize)
        if items and items[0] == "einsum_path":
            del items[0]
        return tuple(tuple(int(position) for position in item) for item in items)
    except (TypeError, ValueError):
        raise TypeError(f"did not understand the path optimize={optimize!r}") from None


def _search(terms: Sequence[str], output: str, sizes: dict[str, int], method: Any) -> Sequence[Sequence[int]]:
    if len(terms) <= 2 and method == "auto":
        return [range(len(terms))]
    import opt_einsum  # only now, as a patched program may never need it

    if method == "auto" and len(terms) <= SEARCHED_OPERANDS:
        search = opt_einsum.DynamicProgramming(minimize=f"combo-{SIZE_IN_FLOPS}", search_outer=True)
        # As numbers, since a set of strings has another order in each process, and ties must fall alike.
        lengths: Any = {ord(label): sizes[label] for term in terms for label in term}
        # The search leaves an operand that sums to a scalar for last, unless it is given as that scalar.
        holders = Counter("".join((*terms, output)))
        sets: Any = [frozenset(ord(x) for x in term if holders[x] > 1) for term in (*terms, output)]
        return search(sets[:-1], sets[-1], lengths)
    shapes = [[sizes[label] for label in term] for term in terms]
    return opt_einsum.contract_path(f"{','.join(terms)}->{output}", *shapes, shapes=True, optimize=method)[0]


class _Chain:
    """Builds the links, in time that grows with their number."""

    def __init__(self, expression: Expression, shapes: Sequence[Shape]) -> None:
        self.output, self.sizes, self.terms = expression.output, expression.sizes, list(expression.inputs)
        self.labels = {
            x: x for x in self.sizes
        }  # past Latin-1, each use of a label would be a string of its own
        # An axis of length 1 is broadcast, so its operand does not really have that label.
        self.held = [
            dict.fromkeys(x for x, n in zip(term, shape, strict=True) if n == self.sizes[x])
            for term, shape in zip(self.terms, shapes, strict=True)
        ]
        self.holders = Counter(x for labels in (*self.held, self.output) for x in labels)
        self.left = len(self.terms)
        self.links: list[Link] = []

    def wanted_beyond(self, group: Sequence[int]) -> str:
        here = Counter(x for number in group for x in self.held[number])
        return "".join(x for x, count in here.items() if self.holders[x] > count)

    def link(self, *group: int) -> int:
        inputs = tuple(self.terms[number] for number in group)
        output = self.output if len(group) == self.left else self.wanted_beyond(group)
        sizes = dict.fromkeys(map(self.labels.__getitem__, "".join(inputs)), 1)
        for number in group:
            for x in self.held[number]:
                sizes[x] = self.sizes[x]
                self.holders[x] -= 1
            self.held[number].clear()
        self.links.append(Link(group, Expression(inputs, output, sizes)))
        self.holders.update(output)
        self.terms.append(output)
        self.held.append(dict.fromkeys(output))
        self.left -= len(group) - 1
        return len(self.terms) - 1

    def summed_alone(self, number: int, other: int) -> int:
        """Sums the labels that only this operand has, unless the other adds no work to that sum."""
        mine, sizes = self.held[number], self.sizes
        lonely = any(self.holders[x] == 1 and sizes[x] > 1 for x in mine)
        if lonely and any(sizes[x] > 1 and x not in mine for x in self.held[other]):
            return self.link(number)
        return number

    def pair(self, first: int, second: int) -> int:
        first = self.summed_alone(first, second)
        return self.link(first, self.summed_alone(second, first))

    def follow(self, path: Sequence[Sequence[int]], live: list[int]) -> int:
        """A path names positions in the shrinking list of live tensors. Returns the one that is left."""
        for positions in path:
            if (
                not positions
                or len(set(positions)) < len(positions)
                or min(positions) < 0
                or max(positions) >= len(live)
            ):
                raise ValueError(
                    f"the path's step {tuple(positions)} does not fit the {len(live)} operands left"
                )
            group = [live.pop(position) for position in sorted(positions, reverse=True)][::-1]
            live.append(
                self.pair(*group) if len(group) == 2 else self.join(group, "auto") if group[1:] else group[0]
            )
        if len(live) != 1:
            raise RuntimeError(
                f"Invalid einsum_path is specified: {len(live) - 1} more operands has to be contracted."
            )
        return live[0]

    def join(self, group: list[int], method: Any) -> int:
        terms = ["".join(self.held[number]) for number in group]
        path = _search(terms, self.wanted_beyond(group), self.sizes, method)
        if len(group) > 2 and len(path) == 1:  # the method found no pair worth taking first
            path = [(0, 1), *((0, left) for left in range(len(group) - 2, 0, -1))]
        return self.follow(path, group)


def links(expression: Expression, shapes: Sequence[Shape], optimize: Any) -> list[Link]:
    """`optimize` is normalised."""
    chain, operands = _Chain(expression, shapes), list(range(len(shapes)))
    last = chain.follow(optimize, operands) if isinstance(optimize, tuple) else chain.join(operands, optimize)
    if not chain.links:
        chain.link(last)
    return chain.links


def limits_memory(optimize: Any) -> bool:
    """Whether this is NumPy's (method, largest intermediate) form."""
    pair = isinstance(optimize, tuple | list) and len(optimize) == 2
    return pair and isinstance(optimize[0], str) and isinstance(optimize[1], int | float)


def is_numpys(optimize: Any) -> bool:
    """Whether NumPy understands this `optimize` too."""
    if isinstance(optimize, tuple | list):
        return limits_memory(optimize) or (len(optimize) > 0 and optimize[0] == "einsum_path")
    return optimize is True or optimize in ("greedy", "optimal")
