"""The constants that blocking and the model rest on: derived from the CPU, or stored by `tune`."""

import functools
import os
import sys
from typing import NamedTuple

from . import KERNELS, Kernel, cache_bytes

TYPICAL_CACHES = (32 << 10, 512 << 10, 16 << 20)  # where the system does not tell


class Rates(NamedTuple):
    """What one core does in a second while the others are as busy."""

    cycles: float = 2.7e9  # at the kernel's nominal FMAs per cycle
    memory_bytes: float = 10e9
    fresh_bytes: float = 6e9  # of pages at their first touch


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

    return tuning.load(tuning_file(kernel), Rates._fields)


@functools.cache
def describe(kernel: str) -> Machine:
    l1, l2, l3 = (cache_bytes(level) or typical for level, typical in enumerate(TYPICAL_CACHES, 1))
    stored = _stored_rates(kernel)
    return Machine(kernel, KERNELS[kernel], l1, l2, l3, Rates(**stored), bool(stored))
