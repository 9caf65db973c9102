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
    mc: int = 1
    nc: int = 1
    kc: int = 1
    ahead: tuple[int, int] = (0, 0)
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

    @property
    def outputs(self) -> int:
        return self.batch.size * self.m.size * self.n.size

    @property
    def has_partials(self) -> bool:
        """Whether it leaves partial sums for another step to add up: one for each part of k, or lane."""
        return self.k_parts > 1 or any(not axis.strides[C] for axis in self.m.axes)

    @property
    def variant(self) -> str:
        """With no levels the product is classical, whichever way it is written back."""
        return self.algorithm if self.levels else "classical"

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
            "split k": self.has_partials,
            "3 real products": self.three_real,
        }
        return ", ".join([self.route, *(name for name, applies in extras.items() if applies)])

    def with_dense_c(self) -> tuple["Schedule", list[Axis]]:
        """This schedule writing a dense C instead, and that C's axes with their strides in the real one."""
        stride, bundles = self.dtypes[C].itemsize, []
        for bundle in (self.m, self.n, self.batch):
            axes = []
            for length, (a, b, _), label in bundle.axes:
                axes.append(Axis(length, (a, b, stride), label))
                stride *= length
            bundles.append(bundle._replace(axes=tuple(axes)))
        m, n, batch = bundles
        return self._replace(m=m, n=n, batch=batch), [*self.m.axes, *self.n.axes, *self.batch.axes]


def parts(most: float, threads: int) -> int:
    """How many parts to cut a length into that has room for `most`: as many for each thread."""
    return threads * max(1, min(TASKS_PER_THREAD, int(most // threads)))


def split_k(schedule: Schedule, most: float) -> Schedule:
    """Each part of k sums into a C of its own, and the step adds those up in order."""
    c_bytes = schedule.outputs * schedule.dtypes[C].itemsize
    count = min(parts(most, schedule.threads), MAX_PARTIAL_BYTES // c_bytes, schedule.k.size // 16)
    return schedule._replace(k_parts=count) if count > 1 else schedule
