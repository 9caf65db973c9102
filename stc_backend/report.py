"""What a step does and why, for `explain` and for observers."""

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
