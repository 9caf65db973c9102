"""`python -m stc tune`: measures the model's constants on this machine and stores them."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from .. import native, settings
from ..einsum import contract
from ..native import machine, tuning

ELEMENTS = 1 << 24  # of float64: more than any cache holds


def _median_seconds(run: Callable[[], object], rounds: int = 15) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return median(times)


def measure_peak(dtype: Any) -> float:
    """The FMA peak on the current threads, in operations a second."""
    now = settings.active()
    arguments = now.kernel, np.dtype(dtype).name, settings.usable_threads(now), 4_000_000
    return native.burn(*arguments) / _median_seconds(lambda: native.burn(*arguments))


def measure_blas() -> float:
    """NumPy's float64 operations a second and thread, on the first square product that takes a while."""
    side, seconds = 128, 0.0
    while seconds < 0.02:
        side *= 2
        a, b = np.ones((2, side, side))
        seconds = _median_seconds(functools.partial(np.matmul, a, b, out=np.empty_like(a)), rounds=5)
    return 2 * side**3 / seconds / (native.blas_threads() or settings.active().cpus)


def measure_rates() -> machine.Rates:
    now = settings.active()
    kernel, threads = native.KERNELS[now.kernel], settings.usable_threads(now)
    x, y, one = np.ones(ELEMENTS), np.ones(ELEMENTS), np.ones(())
    reading = _median_seconds(lambda: contract("i,i->", x, y))
    copying = _median_seconds(lambda: contract("i,->i", x, one, out=y))
    touching = max(
        _median_seconds(lambda: contract("i,->i", x, one, out=np.empty_like(x))) - copying, copying / 10
    )
    return machine.Rates(
        cycles=measure_peak(np.float64) / threads / (kernel.fma_per_cycle * kernel.vector_bytes / 4),
        memory_bytes=2 * x.nbytes / reading / threads,
        fresh_bytes=x.nbytes / touching / threads,
        blas_flops=measure_blas(),  # last, as its workers spin on afterwards
    )


def main() -> int:
    kernel = settings.active().kernel
    print(f"Measuring {tuning.cpu_name()} with the {kernel} kernel. Keep the machine idle.", flush=True)
    rates = measure_rates()
    print(f"clock:        {rates.cycles / 1e9:.2f} GHz at the kernel's FMA rate")
    print(f"memory:       {rates.memory_bytes / 1e9:.1f} GB/s a thread")
    print(f"first touch:  {rates.fresh_bytes / 1e9:.1f} GB/s a thread")
    print(f"NumPy's BLAS: {rates.blas_flops / 1e9:.1f} GFLOP/s a thread")
    try:
        tuning.store(Path(machine.tuning_file(kernel)), rates._asdict())
    except OSError as error:
        print(f"Cannot store the result: {error}")
        return 1
    print(f"Stored in {machine.tuning_file(kernel)}")
    return 0
