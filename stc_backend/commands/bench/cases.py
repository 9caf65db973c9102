"""A benchmark case and its operands; the named suites; a user's own expression."""

import csv
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources

import numpy as np
import opt_einsum as oe

DTYPES = ("float64", "float32", "complex128", "complex64")
LAYOUTS = ("C", "F", "sliced", "strided")

Shape = tuple[int, ...]


class BenchError(Exception):
    """A benchmark cannot go on. The message is for the user."""


@dataclass(frozen=True)
class Case:
    name: str
    subscripts: str
    shapes: tuple[Shape, ...]
    dtype: str = "float64"
    layouts: tuple[str, ...] = ()  # one for each operand; all "C" if empty
    group: str = ""  # the panel of a plot that the case belongs to
    x: float = 0  # its place along that panel's axis

    def operands(self) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        layouts = self.layouts or ("C",) * len(self.shapes)
        return [_operand(rng, s, self.dtype, layout) for s, layout in zip(self.shapes, layouts, strict=True)]

    def path(self) -> list[tuple[int, ...]]:
        return list(oe.contract_path(self.subscripts, *self.shapes, shapes=True)[0])

    def flops(self) -> float:
        """Real operations of the classical algorithm, whichever one runs."""
        cost = oe.contract_path(self.subscripts, *self.shapes, shapes=True)[1].opt_cost
        return float(cost) * (4 if np.dtype(self.dtype).kind == "c" else 1)

    def arguments(self) -> str:
        """What to put after `python -m stc bench expr` to run this case alone."""
        words = [self.subscripts, *("x".join(map(str, shape)) for shape in self.shapes)]
        words += ["--dtype", self.dtype]
        if self.layouts:
            words += ["--layouts", ",".join(self.layouts)]
        return shlex.join(words)


def _operand(rng: np.random.Generator, shape: Shape, dtype: str, layout: str) -> np.ndarray:
    if layout == "F":
        return _operand(rng, shape[::-1], dtype, "C").T
    if layout == "sliced" and shape:
        return _operand(rng, (*shape[:-1], shape[-1] + 3), dtype, "C")[..., 1:-2]
    if layout == "strided" and shape:
        return _operand(rng, (*shape[:-1], 2 * shape[-1]), dtype, "C")[..., ::2]
    # Filled in place: a temporary would hide the peak that the memory experiment looks for.
    array = np.empty(shape, dtype)
    parts = array.reshape(-1).view(array.real.dtype)
    rng.random(dtype=parts.dtype, out=parts)
    parts -= 0.5
    return array


def shapes_of(subscripts: str, sizes: Mapping[str, int]) -> tuple[Shape, ...]:
    terms = subscripts.replace(" ", "").split("->")[0].split(",")
    if missing := sorted(set("".join(terms)) - set(sizes)):
        raise BenchError(f"no size is given for label {missing[0]!r}")
    return tuple(tuple(sizes[label] for label in term) for term in terms)


def _length(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise BenchError(f"a size must be a positive integer, not {text!r}")
    return int(text)


def _parse_shapes(subscripts: str, words: Sequence[str]) -> tuple[Shape, ...]:
    """Read either sizes by label, `i=3 j=4`, or one shape for each operand, `3x4`."""
    if all("=" in word for word in words):
        pairs = (word.split("=", 1) for word in words)
        return shapes_of(subscripts, {label: _length(size) for label, size in pairs})
    return tuple(tuple(map(_length, word.split("x"))) if word else () for word in words)


def from_arguments(subscripts: str, words: Sequence[str], dtype: str, layouts: Sequence[str]) -> Case:
    """A user's own expression, checked before any array is made."""
    case = Case(subscripts, subscripts, _parse_shapes(subscripts, words), dtype, tuple(layouts))
    if layouts and (len(layouts) != len(case.shapes) or not set(layouts) <= set(LAYOUTS)):
        raise BenchError(f"--layouts needs one of {', '.join(LAYOUTS)} for each operand")
    try:
        case.path()
    except (ValueError, IndexError) as error:
        raise BenchError(f"cannot contract {subscripts!r} with shapes {case.shapes}: {error}") from error
    return case


def suite(name: str) -> list[Case]:
    lines = resources.files(__package__).joinpath("cases.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return [
        Case(r["name"], r["subscripts"], _parse_shapes(r["subscripts"], r["sizes"].split()), r["dtype"])
        for r in rows
        if r["suite"] == name
    ]
