"""einsum from a library's own operations, for arrays that need more than a NumPy view."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..core import path
from ..core.subscripts import parse

Term = tuple[str, Any]  # an array and its labels
# Takes two terms and the result's labels. Each label stands once in at least two of the three.
Product = Callable[[Term, Term, str], Any]


def einsum(xp: Any, subscripts: str, operands: Sequence[Any], product: Product, optimize: Any = None) -> Any:
    """Break a contraction into calls of `product`. Broadcasts, diagonals and lone sums are left to `xp`."""
    shapes = [tuple(x.shape) for x in operands]
    arrays = list(operands)
    for numbers, step in path.links(parse(subscripts, shapes), shapes, path.normalise(optimize)):
        terms = []
        for number, labels in zip(numbers, step.inputs, strict=True):
            labels, x = _diagonal(xp, labels, arrays[number])
            full = "".join(label for label, n in zip(labels, x.shape, strict=True) if n == step.sizes[label])
            terms.append(_summed_to(xp, (labels, x), full))
            arrays[number] = None
        if len(terms) == 1:
            arrays.append(_permuted(xp, _summed_to(xp, terms[0], step.output), step.output))
        else:
            a, b = terms
            a, b = _summed_to(xp, a, b[0] + step.output), _summed_to(xp, b, a[0] + step.output)
            arrays.append(product(a, b, step.output))
    return arrays[-1]


def _diagonal(xp: Any, labels: str, x: Any) -> Term:
    while repeated := next((label for label in labels if labels.count(label) > 1), ""):
        pair = labels.index(repeated), labels.rindex(repeated)
        x = xp.linalg.diagonal(xp.moveaxis(x, pair, (-2, -1)))
        labels = "".join(label for axis, label in enumerate(labels) if axis not in pair) + repeated
    return labels, x


def _summed_to(xp: Any, term: Term, kept: str) -> Term:
    labels, x = term
    if axes := tuple(axis for axis, label in enumerate(labels) if label not in kept):
        return "".join(label for label in labels if label in kept), xp.sum(x, axis=axes, dtype=x.dtype)
    return term


def _permuted(xp: Any, term: Term, order: str) -> Any:
    labels, x = term
    return x if labels == order else xp.permute_dims(x, tuple(map(labels.index, order)))


def by_matmul(xp: Any, a: Term, b: Term, output: str) -> Any:
    """A `Product` from the standard's `matmul`. It reshapes only where it must, as sparse arrays cannot."""
    sizes = dict(zip(a[0] + b[0], (*a[1].shape, *b[1].shape), strict=True))
    batch = "".join(label for label in output if label in a[0] and label in b[0])
    m = "".join(label for label in a[0] if label not in b[0])
    n = "".join(label for label in b[0] if label not in a[0])
    k = "".join(label for label in a[0] if label not in output)

    if not m and not n:
        return _permuted(xp, _summed_to(xp, (a[0], a[1] * _permuted(xp, b, a[0])), output), output)

    def shaped(x: Any, groups: Sequence[str]) -> Any:
        shape = tuple(math.prod(sizes[label] for label in group) for group in groups)
        return x if tuple(x.shape) == shape else xp.reshape(x, shape)

    stack = [batch] if batch else []
    left = shaped(_permuted(xp, a, batch + m + k), [*stack, m, k] if m or batch else [k])
    right = shaped(_permuted(xp, b, batch + k + n), [*stack, k, n] if n or batch else [k])
    return _permuted(xp, (batch + m + n, shaped(left @ right, batch + m + n)), output)
