"""What the machine allows on the current threads: its FMA peak and its copy bandwidth."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...settings import get_num_threads
from .. import tune
from .cases import Case

COPY_BYTES = 256 << 20  # well past the last-level cache
PEAK_ROUNDS = 4  # a shared core has slow moments


def copy_bandwidth() -> float:
    """Bytes read plus bytes written per second, between pages that are already mapped."""
    threads = get_num_threads()
    sources = np.array_split(np.ones(COPY_BYTES, np.uint8), threads)
    targets = [np.ones_like(source) for source in sources]
    best = math.inf
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(6):
            start = time.perf_counter()
            list(pool.map(np.copyto, targets, sources))
            best = min(best, time.perf_counter() - start)
    return 2 * COPY_BYTES / best


class Limits:
    def __init__(self) -> None:
        self.bandwidth = copy_bandwidth()
        self.peak = {"float64": 0.0, "float32": 0.0}
        for name in [*self.peak] * PEAK_ROUNDS:
            self.peak[name] = max(self.peak[name], tune.measure_peak(np.dtype(name)))

    def __str__(self) -> str:
        peaks = ", ".join(f"{peak / 1e9:.0f} GFLOP/s in {name}" for name, peak in self.peak.items())
        return f"FMA peak {peaks}; copy {self.bandwidth / 1e9:.1f} GB/s, read plus written"

    def floor(self, case: Case, bytes_moved: int) -> tuple[float, str]:
        """The least time for the classical flops or for one pass over operands and result, and which."""
        peak = self.peak[np.finfo(case.dtype).dtype.name]
        return max((case.flops() / peak, "FMA"), (bytes_moved / self.bandwidth, "copy"))
