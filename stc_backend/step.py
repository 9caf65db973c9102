"""What a step does and why, for `explain` and for observers."""

from collections.abc import Callable
from typing import NamedTuple


class CandidateReport(NamedTuple):
    algorithm: str
    levels: int
    route: str
    predicted_time: float


class StepReport(NamedTuple):
    """One pairwise step, as a batch of m by k times k by n matrix products."""

    subscripts: str
    algorithm: str  # "classical", "abc", "ab", "naive", or "numpy" for a step handed to NumPy
    levels: int
    kernel: str
    route: str
    batch: int
    m: int
    n: int
    k: int
    flops: float  # of the classical algorithm
    threads: int
    workspace: int  # bytes
    predicted_time: float  # seconds
    reason: str
    guarded: bool = False  # the guard kept a faster variant out
    candidates: tuple[CandidateReport, ...] = ()
    slices: int = 1  # how often it runs; `batch`, `m`, `n` and `k` are those of one slice
    sliced: str = ""  # the labels that are taken a piece at a time, such as "n: 250 of 40000"
    structure: str = ""  # "zero blocks" or "Gram", if either saved work
    blocks: int = 1  # the products that a step with zero blocks fell into
    work_left: float = 1.0  # the share of `flops` that was not skipped
    borrowed: bool = False  # it ran on OpenBLAS's threads, which were awake


# Each is called with a step's report and its seconds, after the step has run.
observers: list[Callable[[StepReport, float], None]] = []
