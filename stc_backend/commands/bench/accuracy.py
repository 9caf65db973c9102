"""The rounding error of each variant, against an exact product."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ...einsum import einsum
from ...settings import options
from .contenders import AUTO, NUMPY, VARIANTS
from .report import Row, Table

# Each turns standard normal matrices into the family's data.
FAMILIES: dict[str, Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "normal": lambda a, b: (a, b),
    "positive": lambda a, b: (np.abs(a), np.abs(b)),
    "graded rows": lambda a, b: (a * np.logspace(0, -14, len(a))[:, None], b),
}


def _slices(matrix: np.ndarray, bits: int) -> list[np.ndarray]:
    """Matrices that add up to `matrix`. In each, a row is `bits`-bit integers times one power of two."""
    rest = matrix.astype(np.float64)
    unit = np.ldexp(1.0, np.frexp(np.abs(rest).max(axis=1, keepdims=True))[1])
    slices = []
    while rest.any():
        unit = unit / 2**bits
        slices.append(np.rint(rest / unit) * unit)
        rest -= slices[-1]
    return slices


def exact_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`a @ b` as the sum of two float64 matrices, good to about 100 bits.

    The slices are so short that their products are exact in float64, in any order of summation.
    """
    bits = (53 - math.ceil(math.log2(len(b)))) // 2
    high, low = np.zeros((2, len(a), b.shape[1]))
    for left, right in product(_slices(a, bits), _slices(b.T, bits)):
        term = left @ right.T
        total = high + term
        taken = total - high
        low += (high - (total - taken)) + (term - taken)  # what the addition rounded away
        high = total
    return high, low


def errors(max_size: int, points: int, dtype: str) -> Iterator[Row]:
    print(f"The largest error of any entry, in units of eps·(|A||B|), for n x n matrices of {dtype}.\n")
    sizes = sorted({max(1, max_size >> halvings) for halvings in range(points)})
    names = [NUMPY, *VARIANTS, AUTO]
    table = Table(["case", *names, ""], [f"{family}, n={n}" for family in FAMILIES for n in sizes])
    for family, n in product(FAMILIES, sizes):
        table.status("exact product")
        a, b = (x.astype(dtype) for x in FAMILIES[family](*np.random.default_rng(0).normal(size=(2, n, n))))
        high, low = exact_product(a, b)
        unit = (np.abs(a) @ np.abs(b)).astype(np.float64) * np.finfo(dtype).eps
        worst = {}
        for name in names:
            table.status(name)
            with options(**VARIANTS.get(name, {})):
                result = a @ b if name == NUMPY else einsum("ik,kj->ij", a, b)
            worst[name] = float((np.abs(result - high - low) / unit).max())
        table.add([*(f"{error:.2g}" for error in worst.values()), ""])
        for name, error in worst.items():
            yield {"group": family, "x": n, "dtype": dtype, "contender": name, "error": error}
