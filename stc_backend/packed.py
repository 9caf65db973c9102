"""Schedules for the packed route: the five loops, classical or Strassen."""

from collections.abc import Iterator

from . import native
from .lowering import A, B, C, Problem, arrange, by_stride, least_stride, merge, place, size
from .machine import Machine
from .schedule import Schedule, parts, split_k

PANEL_BYTES = 12 << 20  # the most that packed B takes, for all threads together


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


def with_blocks(schedule: Schedule, machine: Machine) -> Schedule:
    """A sliver of B stays in L1, and a block of A in L2."""
    kernel, dtype = machine.kernel, schedule.dtypes[C]
    itemsize = dtype.itemsize // (2 if schedule.three_real else 1)
    a_itemsize = itemsize * (2 if dtype.kind == "c" and not schedule.three_real else 1)
    mr = kernel.tile_vectors * kernel.vector_bytes // itemsize
    m, n, k = (max(1, bundle.size >> schedule.levels) for bundle in (schedule.m, schedule.n, schedule.k))
    kc = min(k, native.MAX_KC, machine.l1 // 96 * DEPTH // 512 * 8 // max(8, a_itemsize // 2))
    kc = max(kc, 1 << schedule.levels)  # the fringes use these blocks too
    depth = -(-k // -(-k // kc))
    thin = n <= 8 * kernel.tile_columns
    mc = max(1, int(machine.l2 * (THIN if thin else SHARE)) // (depth * a_itemsize * mr)) * mr
    streams_b = m <= mc and not schedule.shared
    panel = (
        machine.l2 // 4
        if streams_b
        else min(PANEL_BYTES, machine.l3 // 2) // (1 if schedule.shared else schedule.threads)
    )
    nc = max(16, panel // (depth * itemsize))
    spare = 1 << schedule.levels
    return schedule._replace(mc=min(mc, 4096, max(m, spare)), nc=min(nc, 4096, max(n, spare)), kc=kc)


DEPTH = 512
SHARE = 0.5
THIN = 0.25


def classical(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """The ways to run a problem on one thread."""
    for oriented in (problem, problem.transposed()):
        schedule = with_blocks(_oriented(oriented, machine), machine)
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
