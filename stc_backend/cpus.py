"""How many CPUs this process may really use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def _quotas(cgroups: Path, mount: Path) -> Iterator[float]:
    """The CPU quota of each control group that holds this process, in version 1 or 2."""
    for line in cgroups.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            try:
                texts = [(mount / controllers / folder / name).read_text() for name in names]
                quota, period = map(int, " ".join(texts).split())
            except (OSError, ValueError):  # no such group here, or a quota of "max"
                continue
            if quota > 0:
                yield quota / period


def available(cgroups: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> int:
    """The CPUs that affinity and the cgroup quota allow."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        return min([count, *map(math.ceil, _quotas(cgroups, mount))])
    except (OSError, ValueError):
        return count
