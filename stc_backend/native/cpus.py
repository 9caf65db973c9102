"""How many CPUs this process may really use."""

import math
import os
from collections.abc import Iterator

from . import affinity


def _read(*path: str) -> str:
    with open(os.path.join(*path)) as file:
        return file.read()


def _quotas(cgroups: str, mount: str) -> Iterator[float]:
    """The CPU quota of each control group that holds this process, in version 1 or 2."""
    for line in _read(cgroups).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        folders = group.split("/")
        for depth in range(len(folders), 0, -1):
            try:
                texts = [_read(mount, controllers, *folders[:depth], name) for name in names]
                quota, period = map(int, " ".join(texts).split())
            except (OSError, ValueError):  # no such group here, or a quota of "max"
                continue
            if quota > 0:
                yield quota / period


def available(cgroups: str = "/proc/self/cgroup", mount: str = "/sys/fs/cgroup") -> int:
    """The CPUs that affinity and the cgroup quota allow."""
    count = affinity() or os.cpu_count() or 1
    try:
        return min([count, *map(math.ceil, _quotas(cgroups, mount))])
    except (OSError, ValueError):
        return count
