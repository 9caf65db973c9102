"""The file in which `tune` stores this machine's rates."""

import functools
import json
import math
import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

FORMAT_VERSION = 2
RATES_OF_FORMAT = {
    1: ("cycles", "memory_bytes", "fresh_bytes"),
    2: ("cycles", "memory_bytes", "fresh_bytes", "blas_flops"),
}

Rates = dict[str, float]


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


def store(path: Path, rates: Rates) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps({"format": FORMAT_VERSION, "cpu": cpu_name(), "rates": rates}, indent=2))
    draft.replace(path)  # so that no reader sees half a file


def _read(path: str) -> Rates:
    stored = json.loads(Path(path).read_bytes())
    if stored["format"] not in RATES_OF_FORMAT:
        raise ValueError(
            f"it has format {stored['format']!r}, and this release knows none after {FORMAT_VERSION}"
        )
    if stored["cpu"] != cpu_name():
        raise ValueError(f"it was measured on another CPU, {stored['cpu']}")
    rates = {name: float(stored["rates"][name]) for name in RATES_OF_FORMAT[stored["format"]]}
    if not all(1e5 < rate < math.inf for rate in rates.values()):
        raise ValueError("it holds an impossible rate")
    return rates


def load(path: str) -> Rates:
    """Empty, with a warning, if the file cannot be trusted."""
    try:
        return _read(path)
    except (OSError, ValueError, KeyError, TypeError, OverflowError) as error:
        reason = error if type(error) is ValueError else f"it is damaged ({error!r})"
        warnings.warn(f"stc ignores {path}: {reason}. Run `python -m stc tune` again.", stacklevel=2)
        return {}
