"""A schedule says exactly how C runs one step. This file also shares its work out among threads."""

from typing import NamedTuple

import numpy as np

from .lowering import Axis, Bundle, C

TASKS_PER_THREAD = 8  # enough to even out cores that run at different speeds
MAX_PARTIAL_BYTES = 32 << 20


class Schedule(NamedTuple):
    """See stc_step in stc.h."""

    route: str
    kernel: str
    dtypes: tuple[np.dtype, np.dtype, np.dtype]
    swapped: bool  # the caller's second operand is A
    order: str  # of C's labels, fastest first, if its layout was ours to choose
    batch: Bundle
    m: Bundle
    n: Bundle
    k: Bundle
    own: tuple[Bundle, Bundle] = (Bundle(), Bundle())
    mc: int = 1
    nc: int = 1
    kc: int = 1
    algorithm: str = "classical"
    levels: int = 0
    three_real: bool = False
    unpacked_b: bool = False
    plain_sum: bool = False
    threads: int = 1
    shared: bool = False
    batch_parts: int = 1
    m_parts: int = 1
    n_parts: int = 1
    k_parts: int = 1
    k_part_stride: int = 0

    @property
    def outputs(self) -> int:
        return self.batch.size * self.m.size * self.n.size * self.own[0].size * self.own[1].size

    @property
    def needs_guard(self) -> bool:
        return self.levels > 0 or self.three_real

    @property
    def mechanism(self) -> str:
        """The route, and what else is at work."""
        extras = {
            "tiled": any(bundle.tile[0] for bundle in (self.m, self.n, self.k)),
            "B in place": self.unpacked_b,
            "batched": self.batch_parts > 1 and self.route == "packed",
            "split k": self.k_parts > 1,
            "3 real products": self.three_real,
        }
        return ", ".join([self.route, *(name for name, applies in extras.items() if applies)])

    def with_dense_c(self) -> tuple["Schedule", dict[str, int], tuple[int, ...]]:
        """This schedule writing a dense C instead, with that C's axes and their strides in the real one."""
        lengths, strides, stride = {}, [], self.dtypes[C].itemsize
        bundles = []
        for bundle in (self.m, self.n, *self.own, self.batch):
            axes = []
            for length, (a, b, c), label in bundle.axes:
                axes.append(Axis(length, (a, b, stride), label))
                lengths[label] = length
                strides.append(c)
                stride *= length
            bundles.append(bundle._replace(axes=tuple(axes)))
        m, n, own_a, own_b, batch = bundles
        return self._replace(m=m, n=n, own=(own_a, own_b), batch=batch), lengths, tuple(strides)


def parts(most: float, threads: int) -> int:
    """How many parts to cut a length into that has room for `most`: as many for each thread."""
    return threads * max(1, min(TASKS_PER_THREAD, int(most // threads)))


def split_k(schedule: Schedule, most: float) -> Schedule:
    """Each part of k sums into a C of its own, and the step adds those up in order."""
    c_bytes = schedule.outputs * schedule.dtypes[C].itemsize
    count = min(parts(most, schedule.threads), MAX_PARTIAL_BYTES // c_bytes, schedule.k.size // 16)
    return schedule._replace(k_parts=count, k_part_stride=c_bytes) if count > 1 else schedule


def share_streaming(schedule: Schedule, threads: int, least_m: int) -> Schedule:
    """Shares out a route that reuses nothing. Parts of m should be no shorter than `least_m`."""
    if threads == 1:
        return schedule
    schedule = schedule._replace(threads=threads)
    batch, m_room = schedule.batch.size, schedule.m.size / least_m
    if batch >= 4 * threads or (batch % threads == 0 and m_room < threads):
        return schedule._replace(batch_parts=min(batch, parts(batch, threads)))
    if m_room < threads and schedule.k.size >= 64 * threads:
        return split_k(schedule._replace(batch_parts=batch), schedule.k.size / 64)
    return schedule._replace(batch_parts=batch, m_parts=parts(m_room, threads))
