"""Turns every way of writing a contraction into one checked, explicit expression."""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from numpy.lib.array_utils import normalize_axis_index

Shape = tuple[int, ...]
LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
SUBLIST_LABELS = LETTERS.swapcase()


class Expression(NamedTuple):
    inputs: tuple[str, ...]
    output: str
    sizes: dict[str, int]  # an operand may instead have length 1 there

    def __str__(self) -> str:
        return f"{','.join(self.inputs)}->{self.output}"

    @property
    def shape(self) -> Shape:
        return tuple(self.sizes[label] for label in self.output)


def fresh_labels(taken: str = "") -> Iterator[str]:
    symbols = itertools.chain(LETTERS, map(chr, itertools.count(0xC0)))
    return (label for label in symbols if label not in taken)


SYMBOLS = "".join(itertools.islice(fresh_labels(), 128))  # enough for two arrays


def _check_term(term: str, where: str) -> None:
    for label in term.replace("...", "", 1):
        if label == ".":
            raise ValueError(f"the subscripts of {where} have a '.' that is not part of a single '...'")
        if label.isascii() and not label.isalpha():
            raise ValueError(f"invalid subscript {label!r} for {where}: subscripts must be letters")


def _sizes(inputs: Sequence[str], shapes: Sequence[Shape], dotted: str) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for number, (term, shape) in enumerate(zip(inputs, shapes, strict=True)):
        own: dict[str, int] = {}
        for label, length in zip(term, shape, strict=True):
            if own.setdefault(label, length) != length:
                raise ValueError(
                    f"operand {number} repeats label {label!r} on axes of lengths {own[label]} and {length}"
                )
            if sizes.get(label, 1) == 1:
                sizes[label] = length
            elif length not in (1, sizes[label]):
                name = "an axis under '...'" if label in dotted else f"label {label!r}"
                raise ValueError(
                    f"operands could not be broadcast together: {name} has length {length} in operand "
                    f"{number}, of shape {shape}, but {sizes[label]} before it"
                )
    return sizes


def parse(subscripts: str, shapes: Sequence[Shape]) -> Expression:
    """Checks einsum's subscripts against the shapes, and spells out the ellipsis and the output."""
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = left.split(",")
    if len(terms) != len(shapes):
        raise ValueError(
            f"the subscripts {subscripts!r} name {len(terms)} operands, but {len(shapes)} were given"
        )
    spare = []
    for number, (term, shape) in enumerate(zip(terms, shapes, strict=True)):
        _check_term(term, f"operand {number}")
        spare.append(len(shape) - len(term.replace("...", "")))
        if spare[-1] < 0 or (spare[-1] and "..." not in term):
            raise ValueError(f"the subscripts {term!r} do not fit operand {number}, of shape {tuple(shape)}")
    _check_term(output, "the output")

    dotted = "".join(itertools.islice(fresh_labels(subscripts), max(spare)))
    inputs = tuple(
        term.replace("...", dotted[len(dotted) - n :]) for term, n in zip(terms, spare, strict=True)
    )
    counts = Counter(left.replace(",", "").replace(".", ""))
    if not arrow:
        output = "..." + "".join(sorted(label for label, count in counts.items() if count == 1))
    if dotted and "..." not in output:
        raise ValueError("the output needs a '...' for the axes that '...' stands for in the operands")
    for label in output.replace("...", ""):
        if label not in counts:
            raise ValueError(f"output label {label!r} appears in no operand")
        if output.count(label) > 1:
            raise ValueError(f"output label {label!r} appears more than once")
    return Expression(inputs, output.replace("...", dotted), _sizes(inputs, shapes, dotted))


parsed = functools.lru_cache(256)(parse)


def summing_ellipsis(subscripts: str, shapes: Sequence[Shape]) -> str:
    """With `optimize`, NumPy sums over an ellipsis that the output leaves out. This spells that out."""
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow or "..." in output:
        return subscripts
    return str(parse(f"{left}->...{output}", shapes)._replace(output=output))


def _sublist_term(sublist: Any) -> str:
    term = ""
    for item in sublist:
        if item is not Ellipsis and (isinstance(item, bool) or not hasattr(item, "__index__")):
            raise TypeError(f"each subscript must be an integer or an ellipsis, not {item!r}")
        if item is not Ellipsis and not 0 <= operator.index(item) < len(SUBLIST_LABELS):
            raise ValueError(f"subscript {item} is not within the valid range [0, {len(SUBLIST_LABELS)})")
        term += "..." if item is Ellipsis else SUBLIST_LABELS[item]
    return term


def split_arguments(arguments: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """The subscripts and the operands, from either of einsum's call forms."""
    if len(arguments) < 2:
        raise ValueError("einsum needs subscripts and at least one operand")
    if isinstance(arguments[0], str):
        return str(arguments[0]), arguments[1:]
    if isinstance(arguments[0], bytes):
        return arguments[0].decode(), arguments[1:]
    subscripts = ",".join(map(_sublist_term, arguments[1::2]))
    if len(arguments) % 2:
        subscripts += "->" + _sublist_term(arguments[-1])
    return subscripts, arguments[0:-1:2]


def _axis_list(axes: Any, ndim: int) -> list[int]:
    listed = [normalize_axis_index(x, ndim) for x in (axes if _is_iterable(axes) else [axes])]
    if len(set(listed)) < len(listed):
        raise ValueError(f"tensordot's axes {tuple(listed)} repeat an axis")
    return listed


def _is_iterable(value: Any) -> bool:
    try:
        iter(value)
    except TypeError:
        return False
    return True


def hashable_axes(axes: Any) -> Any:
    """tensordot's `axes` with tuples in place of lists and arrays."""
    if not _is_iterable(axes):
        return operator.index(axes)
    return tuple(tuple(map(operator.index, x)) if _is_iterable(x) else operator.index(x) for x in axes)


def tensordot_subscripts(shape_a: Shape, shape_b: Shape, axes: Any) -> str:
    if not _is_iterable(axes):
        axes = range(-operator.index(axes), 0), range(operator.index(axes))
    given_a, given_b = axes
    axes_a, axes_b = _axis_list(given_a, len(shape_a)), _axis_list(given_b, len(shape_b))
    if len(axes_a) != len(axes_b):
        raise ValueError(f"shape-mismatch for sum: axes names {len(axes_a)} axes of a and {len(axes_b)} of b")
    labels = fresh_labels()
    a, b = [next(labels) for _ in shape_a], [next(labels) for _ in shape_b]
    for x, y in zip(axes_a, axes_b, strict=True):
        if shape_a[x] != shape_b[y]:
            raise ValueError(
                f"shape-mismatch for sum: axis {x} of a has length {shape_a[x]}, "
                f"but axis {y} of b has length {shape_b[y]}"
            )
        b[y] = a[x]
    return f"{''.join(a)},{''.join(b)}->{''.join(x for x in a + b if (x in a) != (x in b))}"


def _check_summed(name: str, length_a: int, length_b: int) -> None:
    if length_a != length_b:
        raise ValueError(f"{name}: the summed axis has length {length_a} in x1, but {length_b} in x2")


def matmul_subscripts(shape_a: Shape, shape_b: Shape) -> str:
    if not shape_a or not shape_b:
        raise ValueError("matmul: an operand has no axes")
    i, j = "i" * (len(shape_a) > 1), "j" * (len(shape_b) > 1)
    _check_summed("matmul", shape_a[-1], shape_b[-1 - len(j)])
    return str(parse(f"...{i}k,...k{j}->...{i}{j}", [shape_a, shape_b]))


def vecdot_subscripts(shape_a: Shape, shape_b: Shape, axis: int) -> str:
    """The subscripts of vecdot, whose first operand the caller conjugates."""
    if not shape_a or not shape_b:
        raise ValueError("vecdot: an operand has no axes")
    x, y = (normalize_axis_index(operator.index(axis), len(shape)) for shape in (shape_a, shape_b))
    _check_summed("vecdot", shape_a[x], shape_b[y])
    others = parse("...,...", [shape_a[:x] + shape_a[x + 1 :], shape_b[:y] + shape_b[y + 1 :]])
    (a, b), summed = others.inputs, next(fresh_labels(others.output))
    return f"{a[:x]}{summed}{a[x:]},{b[:y]}{summed}{b[y:]}->{others.output}"
