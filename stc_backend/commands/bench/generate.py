"""Generated cases: the paper's synthetic tensors and ladder term, the model's shapes, the sweep."""

import math
import random
from collections.abc import Iterator
from string import ascii_lowercase

import numpy as np

from .cases import DTYPES, LAYOUTS, Case, shapes_of

FIXED_K = 1024
SHORTEST_MODEL_SIDE = 400


def _shuffled(rng: random.Random, labels: str) -> str:
    return "".join(rng.sample(labels, len(labels)))


def _bundle(rng: random.Random, length: int) -> list[int]:
    """One to three axes whose lengths multiply to about `length`."""
    axes = []
    rest = float(length)
    for remaining in range(rng.randint(1, 3), 1, -1):
        axes.append(max(1, round(rest ** (1 / remaining) * rng.uniform(0.7, 1.4))))
        rest /= axes[-1]
    return [*axes, max(1, round(rest))]


def _permuted_product(rng: random.Random, m: int, n: int, k: int) -> tuple[str, dict[str, int]]:
    rows, columns, summed = (
        dict(zip(labels, _bundle(rng, length), strict=False))
        for labels, length in (("abc", m), ("ijk", n), ("pqr", k))
    )
    a, b, c = (_shuffled(rng, "".join(term)) for term in (rows | summed, summed | columns, rows | columns))
    return f"{a},{b}->{c}", rows | columns | summed


def synthetic(max_size: int, points: int, seed: int) -> Iterator[Case]:
    """Randomly permuted tensors of 2 to 6 axes, in the paper's three families of shape."""
    rng = random.Random(seed)
    sides = [max(1, max_size * (point + 1) // points) for point in range(points)]
    families = {
        "square": [(side, side, side) for side in sides],
        "rank-k": [(max_size, max_size, max(1, side // 2)) for side in sides],
        "fixed-k": [(side, side, FIXED_K) for side in sides],
    }
    for family, shapes in families.items():
        for m, n, k in shapes:
            subscripts, sizes = _permuted_product(rng, m, n, k)
            # As in the paper, x is the length at which the nominal shape has the same volume.
            excess = math.prod(sizes.values()) / (m * n * k)
            x = {"square": m * excess ** (1 / 3), "rank-k": k * excess, "fixed-k": m * excess**0.5}[family]
            yield Case(f"{family}-{x:.0f}", subscripts, shapes_of(subscripts, sizes), group=family, x=x)


def ladder(max_size: int, points: int) -> Iterator[Case]:
    """CCSD's ladder term at ratios a:i from 1 to 5, each with the flops of a `max_size` cube."""
    subscripts = "abef,efij->abij"
    for ratio in np.linspace(1, 5, points):
        occupied = max(1, round(math.sqrt(max_size) / ratio ** (2 / 3)))
        virtual = round(ratio * occupied)
        shapes = shapes_of(subscripts, dict.fromkeys("abef", virtual) | dict.fromkeys("ij", occupied))
        yield Case(f"ladder-{virtual}:{occupied}", subscripts, shapes, group="ladder", x=virtual / occupied)


def _model_shape(family: str, side: int) -> tuple[int, int, int]:
    short = max(min(SHORTEST_MODEL_SIDE, side), side // 10)
    return {
        "square": (side, side, side),
        "rank-k": (side, side, short),
        "long-k": (short, short, side),
        "tall": (side, short, short),
    }[family]


def model_shapes(max_size: int, points: int, max_gflop: float) -> Iterator[Case]:
    """Matrices of four families, each up to the longest side that both limits allow."""
    for family in ("square", "rank-k", "long-k", "tall"):
        longest = max_size
        while longest > 1 and 2 * math.prod(_model_shape(family, longest)) > max_gflop * 1e9:
            longest -= 1
        # At the shortest side all four families are the same square.
        shortest = min(longest, SHORTEST_MODEL_SIDE * (1 if family == "square" else 2))
        for side in sorted({round(side) for side in np.geomspace(longest, shortest, points)}):
            m, n, k = _model_shape(family, side)
            yield Case(f"{m}x{n}x{k}", "ik,kj->ij", ((m, k), (k, n)), group=family, x=side)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _random_length(rng: random.Random, longest: int) -> int:
    length = round(2 ** rng.uniform(1, math.log2(max(2, longest))))
    kind = rng.choice(["power of two", "prime", "any"])
    if kind == "power of two":
        return 1 << (length.bit_length() - 1)
    while kind == "prime" and not _is_prime(length):
        length -= 1
    return length


def _random_terms(rng: random.Random) -> list[str]:
    """The operands' subscripts and, last, the result's."""
    operands = rng.choices([1, 2, 3], weights=[1, 16, 3])[0]
    terms = [""] * (operands + 1)
    for label in ascii_lowercase[: rng.randint(2, 8)]:
        # Two holders make a free or summed label, three a batch label, one a plain reduction.
        holders = rng.choices([1, 2, 3], weights=[1, 1, 0] if operands == 1 else [1, 24, 5])[0]
        for term in rng.sample(range(operands if holders == 1 else operands + 1), holders):
            terms[term] += label
    return [_shuffled(rng, term) for term in terms]


def sweep(max_size: int, points: int, max_gflop: float, seed: int) -> Iterator[Case]:
    """Random contractions. The largest tensor of each has from 1% to all of `max_size`² entries."""
    rng = random.Random(seed)
    for number in range(1, points + 1):
        while True:
            *inputs, output = terms = _random_terms(rng)
            sizes = {label: _random_length(rng, max_size) for label in sorted(set("".join(inputs)))}
            largest = max(math.prod(sizes[label] for label in term) for term in terms)
            only_transposes = len(inputs) == 1 and len(output) == len(sizes)
            if not all(inputs) or only_transposes or not 0.01 <= largest / max(4, max_size**2) <= 1:
                continue
            subscripts = f"{','.join(inputs)}->{output}"
            dtype = rng.choices(DTYPES, weights=[4, 3, 2, 1])[0]
            layouts = tuple(rng.choices(LAYOUTS, weights=[6, 2, 1, 1], k=len(inputs)))
            case = Case(f"{number}:{subscripts}", subscripts, shapes_of(subscripts, sizes), dtype, layouts)
            if case.flops() <= max(max_gflop * 1e9, 8 * max_size**2):
                yield case
                break
