"""`python -m stc tune`: measures the model's constants on this machine and stores them."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from . import machine, native, settings
from .einsum import contract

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
    arguments = now.kernel, np.dtype(dtype), machine.usable_threads(now.threads), 4_000_000
    return native.burn(*arguments) / _median_seconds(lambda: native.burn(*arguments))


def measure_rates() -> machine.Rates:
    now = settings.active()
    kernel, threads = native.KERNELS[now.kernel], machine.usable_threads(now.threads)
    x, y, one = np.ones(ELEMENTS), np.ones(ELEMENTS), np.ones(())
    reading = _median_seconds(lambda: contract("i,i->", x, y))
    copying = _median_seconds(lambda: contract("i,->i", x, one, out=y))
    touching = max(_median_seconds(lambda: contract("i,->i", x, one)) - copying, copying / 10)
    return machine.Rates(
        cycles=measure_peak(np.float64) / threads / (kernel.fma_per_cycle * kernel.vector_bytes / 4),
        memory_bytes=2 * x.nbytes / reading / threads,
        fresh_bytes=x.nbytes / touching / threads,
    )


def main() -> int:
    kernel = settings.active().kernel
    print(f"Measuring {machine.cpu_name()} with the {kernel} kernel. Keep the machine idle.", flush=True)
    rates = measure_rates()
    print(f"clock:        {rates.cycles / 1e9:.2f} GHz at the kernel's FMA rate")
    print(f"memory:       {rates.memory_bytes / 1e9:.1f} GB/s a thread")
    print(f"first touch:  {rates.fresh_bytes / 1e9:.1f} GB/s a thread")
    try:
        print(f"Stored in {machine.store_rates(kernel, rates)}")
    except OSError as error:
        print(f"Cannot store the result: {error}")
        return 1
    return 0
