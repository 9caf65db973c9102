"""Contenders take turns on one case, so that a machine's changing speed falls on all alike."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median, median_low
from typing import Any

import numpy as np

from ... import step
from ...settings import options
from .cases import BenchError, Case
from .contenders import NUMPY, PEERS, VARIANTS, prepare

SETTLE_SECONDS = 0.12  # the last library's workers spin for about this long before they sleep
TURN_SECONDS = 0.1  # a short call is repeated for this long, and its best time counts
TRIAL_ROUNDS = 2  # after these, a contender that is FAR_BEHIND its rivals may be let off
FAR_BEHIND = 1.6
TOLERANCE = 2000  # in units of eps times the result's scale


@dataclass
class Entry:
    """One contender's part in one case."""

    call: Callable[[], Any]
    times: list[float] = field(default_factory=list)  # one for each round
    steps: list[Any] = field(default_factory=list)  # stc's reports of what really ran

    @property
    def seconds(self) -> float:
        return median_low(self.times)

    def lead_over(self, other: "Entry") -> float:
        """The other's time over this one's, round by round."""
        return median(theirs / ours for theirs, ours in zip(other.times, self.times, strict=False))


class Race:
    def __init__(self, case: Case, names: Sequence[str], status: Callable[[str], None]) -> None:
        self.case, self.status = case, status
        operands = case.operands()
        self.entries = {name: Entry(prepare(name, case, operands)) for name in names}
        self.reference = np.asarray(prepare(NUMPY, case, operands)())
        self.bytes_moved = self.reference.nbytes + sum(operand.nbytes for operand in operands)
        # A lone sum may cancel to almost nothing, so the typical size of a sum counts too.
        terms = case.flops() / 2 / self.reference.size
        typical = math.sqrt(terms) * 0.25 ** len(operands)
        scale = max(float(np.abs(self.reference).max()), typical)
        self._allowed_error = TOLERANCE * float(np.finfo(case.dtype).eps) * scale
        self._last_library = "numpy"
        # With no other library to wait for, short turns follow the machine's changes more closely.
        self._turn_seconds = TURN_SECONDS if set(names) & set(PEERS) else TURN_SECONDS / 5

    def run(self, rounds: int, budget: float, rivals: Sequence[str] = ()) -> None:
        """Start no round after `budget` seconds. Of `rivals` only the best matters."""
        deadline = time.perf_counter() + budget
        names = list(self.entries)
        for number in range(rounds):
            if number == TRIAL_ROUNDS and rivals:
                cutoff = FAR_BEHIND * min(self.entries[name].seconds for name in rivals)
                names = [name for name in names if name not in rivals or self.entries[name].seconds < cutoff]
            for name in names:
                self.status(f"round {number + 1}/{rounds}, {name}")
                with options(**VARIANTS.get(name, {})):
                    self.entries[name].times.append(self._turn(name))
            if time.perf_counter() > deadline:
                break

    def _turn(self, name: str) -> float:
        entry = self.entries[name]
        library = PEERS.get(name, "stc")
        if library != self._last_library:
            time.sleep(SETTLE_SECONDS)
        self._last_library = library
        best = math.inf
        if library == "stc" and not entry.times:
            best = self._checked_call(name)
            if best > self._turn_seconds:
                return best
        end = time.perf_counter() + self._turn_seconds
        while (start := time.perf_counter()) < end:
            entry.call()
            best = min(best, time.perf_counter() - start)
        return best

    def _checked_call(self, name: str) -> float:
        """Time one call, note its steps and compare its result with NumPy's."""
        entry = self.entries[name]

        def observe(report: Any, seconds: float) -> None:
            entry.steps.append(report)

        step.observers.append(observe)
        try:
            start = time.perf_counter()
            result = [entry.call()]
            seconds = time.perf_counter() - start
        finally:
            step.observers.remove(observe)
        error = np.abs(result[0] - self.reference).max()
        if not error <= self._allowed_error:
            raise BenchError(f"{name} is wrong by {error:.1e} on: expr {self.case.arguments()}")
        # Every other timed call pays for freeing its result.
        start = time.perf_counter()
        result.clear()
        return seconds + time.perf_counter() - start
