"""Several Python threads that contract at once: their total rate, and how evenly they get on."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from threading import Barrier
from typing import Any

import numpy as np

from ...products import tensordot
from .report import Row, Table
from .timing import SETTLE_SECONDS

TURN_SECONDS = 0.5
SHAPES = {"tiny": (4, 4), "small": (16, 6), "medium": (40, 8), "large": (64, 12)}  # of the ring term


def _turn(call: Callable[[], Any], callers: int) -> list[float]:
    """Each caller's calls a second."""
    time.sleep(SETTLE_SECONDS)
    ready = Barrier(callers)

    def keep_calling(_: int) -> float:
        ready.wait()
        calls, start = 0, time.perf_counter()
        while time.perf_counter() < start + TURN_SECONDS:
            call()
            calls += 1
        return calls / (time.perf_counter() - start)

    with ThreadPoolExecutor(callers) as pool:
        return list(pool.map(keep_calling, range(callers)))


def at_once(rounds: int, threads: int) -> Iterator[Row]:
    print(
        "Calls a second, of all callers together. Evenness is the slowest caller's rate over the fastest's.\n"
    )
    rng = np.random.default_rng(0)
    table = Table(
        ["case", "callers", "NumPy", "stc", "ratio", "evenness", ""],
        [name for name in SHAPES for _ in range(2)],
    )
    for name, (long, short) in SHAPES.items():
        arguments = (
            rng.random((long, short, long, short)),
            rng.random((long, long, short, short)),
            [(1, 2), (3, 1)],
        )
        for callers in max(2, threads), 4 * threads:
            calls = [partial(function, *arguments) for function in (np.tensordot, tensordot)]
            turns = [[_turn(call, callers) for call in calls] for _ in range(rounds)]
            theirs, ours = (median(map(sum, column)) for column in zip(*turns, strict=True))
            ratio = median(sum(stc) / sum(numpy) for numpy, stc in turns)
            evenness = median(min(stc) / max(stc) for _, stc in turns)
            table.add([str(callers), f"{theirs:.0f}", f"{ours:.0f}", f"{ratio:.2f}", f"{evenness:.2f}", ""])
            yield {"case": name, "callers": callers, "numpy": theirs, "stc": ours, "evenness": evenness}
