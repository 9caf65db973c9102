"""The constants that blocking and the model rest on: derived from the CPU, or stored by `tune`."""

import functools
import json
import math
import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from . import cpus, native

FORMAT_VERSION = 1
TYPICAL_CACHES = (32 << 10, 512 << 10, 16 << 20)  # where the system does not tell


class Rates(NamedTuple):
    """What one core does in a second while the others are as busy."""

    cycles: float = 2.7e9  # at the kernel's nominal FMAs per cycle
    memory_bytes: float = 10e9
    fresh_bytes: float = 6e9  # of pages at their first touch


class Machine(NamedTuple):
    name: str  # of the kernel
    kernel: native.Kernel
    l1: int
    l2: int
    l3: int
    rates: Rates
    tuned: bool


@functools.cache
def cpu_name() -> str:
    if sys.platform == "darwin":
        return subprocess.check_output(
            ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True
        ).strip()
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.machine()
    facts = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    if "model name" in facts and "model" in facts:
        return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts['model']})"
    return f"{platform.machine()} (implementer {facts.get('CPU implementer')}, part {facts.get('CPU part')})"


def tuning_file(kernel: str) -> Path:
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual), "stc", f"tuning-{kernel}.json")


def store_rates(kernel: str, rates: Rates) -> Path:
    path = tuning_file(kernel)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(
        json.dumps({"format": FORMAT_VERSION, "cpu": cpu_name(), "rates": rates._asdict()}, indent=2)
    )
    draft.replace(path)  # so that no reader sees half a file
    return path


def _read_rates(path: Path) -> Rates:
    stored = json.loads(path.read_bytes())
    if stored["format"] != FORMAT_VERSION:
        raise ValueError(f"it has format {stored['format']!r}, not {FORMAT_VERSION}")
    if stored["cpu"] != cpu_name():
        raise ValueError(f"it was measured on another CPU, {stored['cpu']}")
    rates = Rates(*(float(stored["rates"][name]) for name in Rates._fields))
    if not all(1e5 < rate < math.inf for rate in rates):
        raise ValueError("it holds an impossible rate")
    return rates


def stored_rates(kernel: str) -> Rates | None:
    path = tuning_file(kernel)
    if not os.path.exists(path):
        return None
    try:
        return _read_rates(path)
    except (OSError, ValueError, KeyError, TypeError, OverflowError) as error:
        reason = error if type(error) is ValueError else f"it is damaged ({error!r})"
        warnings.warn(f"stc ignores {path}: {reason}. Run `python -m stc tune` again.", stacklevel=2)
        return None


@functools.cache
def describe(kernel: str) -> Machine:
    l1, l2, l3 = (native.cache_bytes(level) or typical for level, typical in enumerate(TYPICAL_CACHES, 1))
    rates = stored_rates(kernel)
    return Machine(kernel, native.KERNELS[kernel], l1, l2, l3, rates or Rates(), rates is not None)


def usable_threads(wanted: int) -> int:
    """Threads beyond the CPUs would only take turns, and wait for each other."""
    return 1 if wanted == 1 else min(wanted, _cpus(), native.MAX_THREADS)


_cpus = functools.cache(cpus.available)
