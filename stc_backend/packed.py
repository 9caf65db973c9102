"""Schedules for the packed route: the five loops, classical or Strassen."""

import math
from collections.abc import Iterator

from . import native
from .lowering import A, B, C, Problem, arrange, by_stride, least_stride, merge, place, size
from .machine import Machine
from .schedule import Schedule, parts, split_k

PANEL_BYTES = 12 << 20  # the most that packed B takes, for all threads together
LONGEST_BLOCK = 4096


def _tile(itemsize: int) -> tuple[int, int]:
    return (max(16, 128 // itemsize),) * 2


def _oriented(problem: Problem, machine: Machine) -> Schedule:
    """The kernel's vectors run along A's rows."""
    batch, m, n = problem.split_kept()
    tile = _tile(problem.dtypes[C].itemsize)
    larger, smaller = (A, B) if problem.volume(A) >= problem.volume(B) else (B, A)
    (m, n, batch), order = place(problem, by_stride(m, A), by_stride(n, B), by_stride(batch, larger))
    deep = size(problem.summed) > size(n)
    return Schedule(
        "packed",
        machine.name,
        problem.dtypes,
        problem.swapped,
        order,
        batch=merge(batch),
        m=merge(m) if problem.free else arrange(problem, m, *((A, C) if deep else (C, A)), tile),
        n=merge(n) if problem.free else arrange(problem, n, B, C, tile),
        k=arrange(problem, problem.summed, larger, smaller, tile),
    )


def with_blocks(schedule: Schedule, machine: Machine, deepest: int = native.MAX_KC) -> Schedule:
    """Derives the blocking from the caches: a sliver of B stays in L1, and a block of A in L2."""
    kernel, dtype = machine.kernel, schedule.dtypes[C]
    itemsize = dtype.itemsize // (2 if schedule.three_real else 1)
    parts_of_a = 2 if dtype.kind == "c" and not schedule.three_real else 1
    mr = kernel.tile_vectors * kernel.vector_bytes // itemsize
    # The fringes, which are up to a table's side long, use these blocks too.
    m, n, k = (
        max(1 << schedule.levels, x.size >> schedule.levels) for x in (schedule.m, schedule.n, schedule.k)
    )

    kc = min(k, deepest, machine.l1 * 2 // 3 // (8 * max(8, itemsize)))
    depth = math.ceil(k / math.ceil(k / kc))
    # With few columns to use it on, a block of A competes for L2 with the memory that it came from.
    l2_share = 0.2 if n <= 8 * kernel.tile_columns else 0.36
    mc = mr * max(1, int(machine.l2 * l2_share) // (depth * itemsize * parts_of_a * mr))
    if m <= mc and not schedule.shared:
        panel_bytes = machine.l2 // 4  # B is used once, straight after it is packed
    else:
        panel_bytes = min(PANEL_BYTES, machine.l3 // 2) // (1 if schedule.shared else schedule.threads)
    nc = max(16, panel_bytes // (depth * itemsize))
    return schedule._replace(mc=min(m, mc, LONGEST_BLOCK), nc=min(n, nc, LONGEST_BLOCK), kc=kc)


def classical(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """The ways to run a problem on one thread."""
    for swap in (False, True):
        schedule = with_blocks(_oriented(problem.transposed() if swap else problem, machine), machine)
        yield schedule
        along_k = least_stride(schedule.k.axes, B) < least_stride(schedule.n.axes, B)
        in_cache = schedule.k.size * schedule.n.size * schedule.dtypes[B].itemsize <= machine.l1
        if (
            schedule.m.size <= schedule.mc
            and (along_k or in_cache)
            and schedule.dtypes[B] == schedule.dtypes[C]
        ):
            yield schedule._replace(unpacked_b=True)


def share(schedule: Schedule, threads: int, machine: Machine) -> Schedule:
    """Threads take whole slices where that repeats little packing, and otherwise work on one together."""
    if threads == 1:
        return with_blocks(schedule, machine)
    schedule = schedule._replace(threads=threads)
    batch, m, n, k = (bundle.size for bundle in (schedule.batch, schedule.m, schedule.n, schedule.k))
    _, second, longest = sorted((m, n, k))
    if batch >= 4 * threads or (batch % threads == 0 and m * n * k < 512**3):
        schedule = schedule._replace(batch_parts=parts(batch, threads))
    elif n >= 16 * threads * k and 4 * n >= m and not schedule.needs_guard:
        # C is most of the traffic, and whole columns of it are written in the order of memory.
        schedule = schedule._replace(n_parts=parts(n / max(m / 16, 8 * k), threads))
    elif schedule.needs_guard or longest < 2 * threads * second:
        schedule = schedule._replace(shared=True)
    elif longest == m:
        schedule = schedule._replace(m_parts=parts(m / second / 8, threads))
    elif longest == n:
        schedule = schedule._replace(n_parts=parts(n / second / 8, threads))
    else:
        schedule = split_k(schedule, k / max(second, 16) / 16)
        schedule = schedule._replace(shared=schedule.k_parts < threads)
    if schedule.shared:
        schedule = schedule._replace(k_parts=1)
    return with_blocks(schedule, machine)
