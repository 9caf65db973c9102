"""The constants that blocking and the model rest on: derived from the CPU, or stored by `tune`."""

import functools
import os
import sys
from typing import NamedTuple

from . import KERNELS, Kernel, blas_threads, cache_bytes, usable_kernels

TYPICAL_CACHES = (32 << 10, 512 << 10, 16 << 20)  # where the system does not tell
BLAS_EFFICIENCY = 0.92  # share of the FMA peak: OpenBLAS 0.3 on Zen 3
BLAS_OVER_PORTABLE = 2  # assumed for a CPU that a tuned BLAS has kernels for, and we have not
APPLE_MATRIX_FLOPS = 300e9  # assumed for the matrix unit, which the cores share


class Rates(NamedTuple):
    """What one core does in a second while the others are as busy."""

    cycles: float = 2.7e9  # at the kernel's nominal FMAs per cycle
    memory_bytes: float = 10e9
    fresh_bytes: float = 6e9  # of pages at their first touch
    blas_flops: float = 0  # float64 operations in NumPy's BLAS; 0 if it is not known to be fast


# Fitted on Skylake. Such CPUs lower their clock for wide vectors, and one core gets little of their memory.
RATES_WITH_SLOW_MOVES = Rates(cycles=2e9, memory_bytes=7.5e9, fresh_bytes=4e9)
# Half of Zen 4's clock, as each instruction takes two turns.
RATES_WITH_SPLIT_VECTORS = Rates(cycles=1.7e9)


class Machine(NamedTuple):
    name: str  # of the kernel
    kernel: Kernel
    l1: int
    l2: int
    l3: int
    rates: Rates
    tuned: bool


def tuning_file(kernel: str) -> str:
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)
    return os.path.join(folder, "stc", f"tuning-{kernel}.json")


def _stored_rates(kernel: str) -> dict[str, float]:
    if not os.path.exists(tuning_file(kernel)):
        return {}
    from . import tuning  # and with it json and more, which most programs need not load

    return tuning.load(tuning_file(kernel))


def _usual_rates(kernel: Kernel) -> Rates:
    if kernel.slow_moves:
        return RATES_WITH_SLOW_MOVES
    return RATES_WITH_SPLIT_VECTORS if kernel.split_vectors else Rates()


def _has_accelerate() -> bool:
    import numpy as np

    return np.show_config("dicts")["Build Dependencies"]["blas"]["name"] == "accelerate"


def _usual_blas_flops(kernel: str, cycles: float) -> float:
    """Any kernel but the portable one stands for a CPU that has nothing better."""
    if sys.platform == "darwin" and os.uname().machine == "arm64" and _has_accelerate():
        return APPLE_MATRIX_FLOPS / (os.cpu_count() or 1)
    from . import calls  # noqa: F401  # which finds the BLAS

    if not blas_threads():  # it may be the reference implementation, or none
        return 0
    name = usable_kernels()[0] if kernel == "portable" else kernel
    share = BLAS_OVER_PORTABLE if name == "portable" else BLAS_EFFICIENCY
    return cycles * KERNELS[name].fma_per_cycle * KERNELS[name].vector_bytes / 4 * share


@functools.cache
def describe(kernel: str) -> Machine:
    l1, l2, l3 = (cache_bytes(level) or typical for level, typical in enumerate(TYPICAL_CACHES, 1))
    stored = _stored_rates(kernel)
    rates = _usual_rates(KERNELS[kernel])._replace(**stored)
    if not rates.blas_flops:
        rates = rates._replace(blas_flops=_usual_blas_flops(kernel, rates.cycles))
    return Machine(kernel, KERNELS[kernel], l1, l2, l3, rates, bool(stored))
