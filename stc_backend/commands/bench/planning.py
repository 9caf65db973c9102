"""What planning costs: a long network, and a stream of shapes that never repeat."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import opt_einsum as oe

from ...core import cache
from ...einsum import einsum
from ...products import tensordot
from .cases import BenchError
from .report import Row, Table

STREAM_CALLS = 1000

Calls = tuple[Callable[[], Any], Callable[[], Any], int]  # NumPy's, stc's, and the steps in each


def _network(rng: np.random.Generator, operands: int) -> Calls:
    """The overlap of two matrix product states with bonds of many lengths, contracted from left to right."""
    sites = operands // 2
    bonds = [1, *rng.integers(4, 33, sites - 1).tolist(), 1]
    terms, arrays = [], []
    for site in range(sites):
        state = rng.random((bonds[site], 2, bonds[site + 1]))
        for side in 0, 1:
            terms.append("".join(map(oe.get_symbol, (3 * site + side, 3 * site + 2, 3 * site + 3 + side))))
            arrays.append(state / np.linalg.norm(state.reshape(-1, bonds[site + 1]), 2))
    subscripts = ",".join(terms) + "->"
    path: Any = [(0, 1), *((0, left) for left in range(operands - 2, 0, -1))]
    theirs = oe.contract_expression(subscripts, *(x.shape for x in arrays), optimize=path)
    return partial(theirs, *arrays), partial(einsum, subscripts, *arrays, optimize=path), operands - 1


def _stream(rng: np.random.Generator, rank: int, longest: int) -> Calls:
    calls = []
    for _ in range(STREAM_CALLS):
        shapes = rng.integers(1, longest + 1, (2, rank))
        axes = [rng.permutation(rank)[: rank // 2 + 1].tolist() for _ in shapes]
        shapes[1, axes[1]] = shapes[0, axes[0]]
        calls.append((rng.random(shapes[0]), rng.random(shapes[1]), axes))

    def run(function: Callable[..., Any]) -> Any:
        return np.array([function(*call).flat[0] for call in calls])

    return partial(run, np.tensordot), partial(run, tensordot), STREAM_CALLS


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def first_and_later_calls(rounds: int, seed: int) -> Iterator[Row]:
    rng = np.random.default_rng(seed)
    makers = {
        "network of 200": partial(_network, rng, 200),
        "network of 2000": partial(_network, rng, 2000),
        "new shapes, 3 axes": partial(_stream, rng, 3, 12),
        "new shapes, 8 axes": partial(_stream, rng, 8, 3),
    }
    print(
        "Microseconds for each step. NumPy's network is prepared beforehand, and stc's first call plans it.\n"
    )
    table = Table(["case", "NumPy", "stc first", "stc again", ""], list(makers))
    for name, make in makers.items():
        theirs, ours, steps = make()
        if not np.allclose(ours(), theirs(), rtol=1e-9, atol=0):
            raise BenchError(f"stc is wrong on the {name}")
        turns = []
        for _ in range(rounds):
            cache.forget()
            turns.append([_seconds(call) / steps for call in (theirs, ours, ours)])
        seconds = [median(column) for column in zip(*turns, strict=True)]
        table.add([*(f"{each * 1e6:.1f}" for each in seconds), ""])
        for contender, each in zip(("numpy", "stc first", "stc again"), seconds, strict=True):
            yield {"case": name, "contender": contender, "seconds_per_step": each}
