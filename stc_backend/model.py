"""Predicts a schedule's time, as arithmetic plus memory traffic.

This is the paper's performance model, with its counts taken from the coefficient tables. It is extended
to threads, irregular blocks, dtypes, peeling, first touch, the guard's scan and the streaming routes.
"""

import functools
from typing import NamedTuple

from . import native, settings
from .layout import FRESH_FROM_BYTES
from .lowering import FAR, A, B, Bundle, C, least_stride
from .machine import Machine
from .schedule import Schedule
from .streaming import distinct, is_staged

# Under this context manager, "auto" ranks Strassen first at any size. It lets small tests reach the guard.
prefer_strassen = functools.partial(settings.override, prefer_strassen=True)

KERNEL_EFFICIENCY = 0.88
PREFETCHED = 0.2  # the share of C's traffic that the kernel's prefetches fail to hide: the paper's lambda
REREAD = 0.5  # the cost of reading a block again from L3, beside that of the first time
CALL_SECONDS = 1e-6
BARRIER_SECONDS = 5e-6
BLOCK_CYCLES, TILE_CYCLES, GATHER_CYCLES = 450, 110, 1.6
BURST_BYTES = 160  # what a jump in memory costs
MERGE_SECONDS = 3e-6


class Cost(NamedTuple):
    """One core's work."""

    cycles: float
    memory_bytes: float
    barriers: float = 0


def _ceil(length: float, unit: float) -> float:
    return -(-length // unit)


def _access_cycles(bundle: Bundle, operand: int, itemsize: int, lanes: int) -> float:
    """To move one vector along a bundle: at once, a run at a time, or an element at a time."""
    run = bundle.run(operand, itemsize)
    if run >= min(bundle.size, 16 * lanes) or run % lanes == 0:
        return 2 if bundle.size >= lanes else 4
    return min(2 + 5 * (lanes / run + 0.5), 2 + GATHER_CYCLES * lanes)


def _pack_cycles(rows: Bundle, cols: Bundle, operand: int, itemsize: int, lanes: int) -> float:
    """To pack one vector."""
    if least_stride(rows.axes, operand) <= least_stride(cols.axes, operand):
        return 2 + _access_cycles(rows, operand, itemsize, lanes)
    neighbours = max([axis.length for axis in cols.axes[:2] if axis.strides[operand] == itemsize], default=1)
    if max(neighbours, cols.run(operand, itemsize)) >= lanes:
        return 4 + lanes / 3
    return 8 + GATHER_CYCLES * lanes


def _index_cycles(bundle: Bundle) -> float:
    """To compute one entry of a scatter vector."""
    if bundle.tile[0]:
        return 6
    return 1 + (16 / bundle.axes[0].length if len(bundle.axes) > 1 else 0)


def _burst_penalty(operand: int, itemsize: int, *blocks: tuple[Bundle, int]) -> float:
    """How much slower memory is for coming in short runs, when a block of these sizes is read at a time."""
    axes = []
    for bundle, count in blocks:
        for index, axis in enumerate(bundle.axes):
            covered = max(
                1, min(axis.length, count, bundle.tile[0] if bundle.tile[0] and not index else count)
            )
            count //= covered
            axes += [(abs(axis.strides[operand]), covered)] if axis.strides[operand] and covered > 1 else []
    used = run = itemsize
    for stride, covered in sorted(axes):
        if stride > run + 64:
            break
        used, run = used * covered, max(run, stride * covered)
    else:
        return run / used  # the next block most likely follows on
    return (run + BURST_BYTES) / used


def _shared_with_batch(penalty: float, s: Schedule, operand: int, nbytes: float, machine: Machine) -> float:
    """Memory that one batch entry fetches in vain serves the next, if it stays in L2 until then."""
    itemsize = s.dtypes[operand].itemsize
    interleaved = s.batch.size > 1 and abs(s.batch.axes[0].strides[operand]) < 64
    return (
        min(penalty, 2) if interleaved and nbytes * min(penalty, 64 / itemsize) < machine.l2 / 2 else penalty
    )


def _from_memory(nbytes: float, machine: Machine) -> float:
    """The share of an array's traffic that costs as much as main memory's."""
    return 0.1 if nbytes <= machine.l2 / 2 else 0.6 if nbytes <= machine.l3 / 6 else 1


def _packed(s: Schedule, machine: Machine, sizes: tuple[int, int, int], levels: int) -> Cost:
    """One batch entry's product of these sizes, which the levels divide."""
    m, n, k = (length >> levels for length in sizes)
    if not m * n * k:
        return Cost(0, 0)
    kernel, counts = machine.kernel, native.table_counts(levels, s.three_real)
    bytes_a, bytes_b, bytes_c = (dtype.itemsize for dtype in s.dtypes)
    itemsize = bytes_c // 2 if s.three_real else bytes_c
    parts = 2 if s.dtypes[C].kind == "c" and not s.three_real else 1
    lanes, nr = kernel.vector_bytes // itemsize, kernel.tile_columns
    vectors, columns = _ceil(m, lanes), _ceil(n, nr) * nr if s.unpacked_b else _ceil(n, nr / 2) * nr / 2
    k_turns = _ceil(k / s.k_parts, s.kc) * s.k_parts
    a_packs = max(s.n_parts, _ceil(n, s.nc)) if m > s.mc or k > s.kc else s.n_parts
    b_packs = s.m_parts
    stores = s.algorithm in ("ab", "naive") and levels == s.levels and k_turns > 1
    c_passes = counts.c * (1 if stores else k_turns)

    # A tile of one vector waits for its loads, and not for the arithmetic.
    fmas = counts.products * (vectors + 0.6 * (vectors % 3 == 1)) * columns * k * parts
    cycles = fmas / kernel.fma_per_cycle / KERNEL_EFFICIENCY * (1.05 if s.unpacked_b else 1)
    cycles += counts.products * k_turns * _ceil(vectors, 3) * _ceil(n, nr) * TILE_CYCLES
    cycles += counts.products * k_turns * (_ceil(m, s.mc) + _ceil(n, s.nc)) * BLOCK_CYCLES
    cycles += counts.a * a_packs * vectors * k * _pack_cycles(s.m, s.k, A, bytes_a, lanes)
    if not s.unpacked_b:
        cycles += counts.b * b_packs * _ceil(n, lanes) * k * _pack_cycles(s.n, s.k, B, bytes_b, lanes)
    cycles += c_passes * vectors * n * _access_cycles(s.m, C, bytes_c, lanes) * (1 + 3 * s.three_real)
    if s.batch.size == 1:  # otherwise one entry's scatter vectors serve the next
        per_turn = m * _index_cycles(s.m) + n * _index_cycles(s.n)
        cycles += counts.a * 2 * (k_turns * per_turn + k * _index_cycles(s.k))

    a, b, c = m * k * bytes_a, k * n * bytes_b, m * n * bytes_c
    rows, cols, depth = (s.m, s.mc), (s.n, s.nc), (s.k, s.kc)
    far_a, far_b, far_c = (
        _from_memory(block * 4**levels * s.batch.size, machine)
        * _shared_with_batch(_burst_penalty(x, s.dtypes[x].itemsize, *sides), s, x, block, machine)
        for x, block, sides in ((A, a, (rows, depth)), (B, b, (cols, depth)), (C, c, (rows, (s.n, nr))))
    )
    reads_a, reads_b = (
        4**levels + (reads - 4**levels) * (REREAD if block * 4**levels <= machine.l3 else 0.8)
        for reads, block in ((counts.a * a_packs, a), (counts.b * b_packs, b))
    )
    traffic = reads_a * a * far_a + reads_b * b * far_b * (0.7 if s.unpacked_b else 1)
    traffic += c_passes * c * far_c * (2 * PREFETCHED if k > 128 else min(1.2, 60 / k))
    if not s.unpacked_b and k * min(n, s.nc) / k_turns * itemsize > machine.l2:
        traffic += counts.products * k * n * itemsize * REREAD / 2  # packed B goes out to L3
    if stores:
        traffic += counts.products * k_turns * m * n * itemsize * PREFETCHED
    if s.algorithm == "naive" and levels == s.levels:
        traffic += counts.products * (2 + a_packs) * (m + n) * k * itemsize * REREAD
    return Cost(cycles, traffic, 2 * counts.products * k_turns * _ceil(n, s.nc) * s.shared)


def _peeled(s: Schedule, machine: Machine) -> Cost:
    m, n, k = s.m.size, s.n.size, s.k.size
    core_m, core_n, core_k = core = tuple(length >> s.levels << s.levels for length in (m, n, k))
    costs = [_packed(s, machine, (core_m, core_n, core_k), s.levels)]
    if core != (m, n, k):
        deeper = _packed(s, machine, (core_m, core_n, k - core_k), 0)
        costs.append(deeper._replace(memory_bytes=0))  # it writes C as the pages are first touched
        costs += [_packed(s, machine, sizes, 0) for sizes in ((m - core_m, n, k), (core_m, n - core_n, k))]
    return Cost(*(sum(column) * s.batch.size for column in zip(*costs, strict=True)))


def _streamed_bytes(s: Schedule, machine: Machine) -> float:
    """An operand is read again for each index of an outer loop that it lacks, unless it stays in cache."""
    total, itemsize = 0.0, s.dtypes[C].itemsize
    for x in (A, B, C):
        held = itemsize * distinct(s.m, x, s.m.size) * distinct(s.k, x, s.k.size)
        reads = held * distinct(s.n, x, s.nc) * s.n.size / s.nc
        if s.route == "dot" and held > machine.l2 / 2:
            reads = itemsize * distinct(s.k, x, s.k.size) * distinct(s.m, x, s.mc) * s.m.size / s.mc
        penalty = _burst_penalty(x, itemsize, (s.m, s.mc), (s.n, s.nc), (s.k, s.kc))
        total += reads * _from_memory(held * distinct(s.n, x, s.n.size), machine) * penalty
    return total


def _lanes(s: Schedule, machine: Machine) -> Cost:
    itemsize = s.dtypes[C].itemsize
    lanes = machine.kernel.vector_bytes // itemsize
    vectors, k_turns, n_turns = _ceil(s.m.size, lanes), _ceil(s.k.size, s.kc), _ceil(s.n.size, s.nc)
    m_turns = _ceil(s.m.size, s.mc)
    groups = vectors // 4 + vectors % 4
    cycles = s.k.size * (vectors * (2.5 if s.dtypes[C].kind == "c" else 1.3) + groups * 3)
    cycles += k_turns * (vectors * 2 + groups * 5 + m_turns * 8)
    cycles += vectors * (_access_cycles(s.m, C, itemsize, lanes) if not s.has_partials else 2)
    cycles = s.n.size * (cycles + 3 * _index_cycles(s.n)) + n_turns * m_turns * (300 + 60 * k_turns)
    cycles += n_turns * m_turns * 2 * s.k.size * _index_cycles(s.k) * (s.k.size > 512)
    for x in (A, B):
        if is_staged(s, x):
            cols = Bundle(
                tuple(sorted(s.k.axes + s.n.axes[:2], key=lambda axis: abs(axis.strides[x]) or FAR))
            )
            per_column = vectors * _pack_cycles(s.m, cols, x, itemsize, lanes) + m_turns * 8
            cycles += n_turns * (distinct(s.n, x, s.nc) * s.k.size * per_column + m_turns * k_turns * 200)
            cycles += n_turns * s.m.size * _index_cycles(s.m) * (len(s.m.axes) > 1) + s.n.size * 4
    return Cost(cycles, _streamed_bytes(s, machine))


def _dot(s: Schedule, machine: Machine) -> Cost:
    itemsize = s.dtypes[C].itemsize
    lanes = machine.kernel.vector_bytes // itemsize
    first = s.k.axes[0].length
    stretch = min(s.kc, first if first >= 64 and not s.k.tile[0] else s.k.size)
    stretches, m_turns = s.k.size / stretch, _ceil(s.m.size, s.mc)
    vectors = stretches * _ceil(stretch, lanes)
    cycles = s.m.size * (vectors * (2.5 if s.dtypes[C].kind == "c" else 1.3) + stretches * 16 + 10)
    cycles += m_turns * stretches * 150 + 3 * s.m.size * _index_cycles(s.m)
    scattered = [x for x in (A, B) if max(s.k.run(x, 0), s.k.run(x, itemsize)) < stretch]
    for x in scattered:
        shared = min(s.mc, s.m.run(x, 0)) if len(scattered) == 1 else 1
        cycles += s.m.size / shared * vectors * (1 + _access_cycles(s.k, x, itemsize, lanes))
        cycles += m_turns * s.k.size * _index_cycles(s.k) * (stretch > first or bool(s.k.tile[0]))
    return Cost(cycles, _streamed_bytes(s, machine))


def predict(schedule: Schedule, machine: Machine, guarded: bool = False) -> float:
    """Seconds, with the guard's scan if `guarded`."""
    s, rates = schedule, machine.rates
    cycles, traffic, barriers = {"packed": _peeled, "lanes": _lanes, "dot": _dot}[s.route](s, machine)
    if guarded:
        traffic += (
            s.batch.size * s.k.size * (s.m.size * s.dtypes[A].itemsize + s.n.size * s.dtypes[B].itemsize)
        )
    result = s.outputs * s.dtypes[C].itemsize
    fresh = result if result >= FRESH_FROM_BYTES else 0
    if s.levels and (workspace := native.Job(s).workspace) > native.KEPT_BYTES:
        fresh += workspace
    seconds = cycles / rates.cycles + traffic / rates.memory_bytes + fresh / rates.fresh_bytes
    if s.has_partials:
        seconds += MERGE_SECONDS * s.threads + s.k_parts * result / rates.memory_bytes
    return CALL_SECONDS + seconds / s.threads + (barriers + (s.threads > 1)) * BARRIER_SECONDS
