"""Schedules for the routes that pack nothing for reuse: lanes and dot."""

from collections.abc import Iterator

from . import native
from .lowering import A, Axis, B, Bundle, C, Problem, arrange, by_stride, least_stride, merge, place, size
from .machine import Machine
from .schedule import Schedule, parts, split_k

STREAM_AHEAD = 512  # bytes
LONG_RUN_BYTES = 2048  # memory is fast from about here on
STREAMS = 8  # indices of k that are read side by side


def _operands_by_size(problem: Problem) -> tuple[int, int]:
    return (A, B) if problem.volume(A) >= problem.volume(B) else (B, A)


def is_staged(schedule: Schedule, operand: int) -> bool:
    """Whether the lanes route must copy an operand, its lanes being neither neighbours nor all the same."""
    run = max(schedule.m.run(operand, 0), schedule.m.run(operand, schedule.dtypes[C].itemsize))
    return run < schedule.m.size


def distinct(bundle: Bundle, operand: int, count: int) -> float:
    """About how many different offsets an operand has among a bundle's first `count` indices."""
    found, left = 1.0, float(count)
    for axis in bundle.axes:
        found *= min(axis.length, max(1, left)) if axis.strides[operand] else 1
        left /= axis.length
    return found


def _prefetch_distance(schedule: Schedule, operand: int) -> int:
    """From an element to one that will be read soon."""
    run = min(schedule.m.size, schedule.mc) * schedule.dtypes[C].itemsize
    row = next((axis for axis in schedule.n.axes if axis.strides[operand] and schedule.nc > 1), None)
    if row and abs(row.strides[operand]) <= 2 * run:
        run *= min(row.length, schedule.nc)
    elif row and run < LONG_RUN_BYTES:
        return row.strides[operand] * max(1, min(row.length // 4, STREAM_AHEAD // run))
    if run < LONG_RUN_BYTES and schedule.k.size > schedule.kc:
        return schedule.k.axes[0].strides[operand] * schedule.kc
    return STREAM_AHEAD


def _with_lane_blocks(schedule: Schedule, machine: Machine, larger: int) -> Schedule:
    """All that is staged, and the sums between blocks of k, should stay in L1."""
    itemsize, (m, n, k) = schedule.dtypes[C].itemsize, (schedule.m, schedule.n, schedule.k)
    staged = [x for x in (A, B) if is_staged(schedule, x)]
    along_k = any(least_stride(k.axes, x) < least_stride(m.axes, x) for x in staged)
    kc = min(k.size, native.MAX_LANES_KC if along_k else STREAMS if k.size > 2 * STREAMS else k.size)
    nc = min(n.size, native.MAX_LANES_NC, native.MAX_KC // kc)
    if kc < k.size and not staged:
        # Blocks of n whose axes lie outside k in memory would break its long runs.
        outer = [abs(axis.strides[larger]) > abs(k.axes[0].strides[larger]) for axis in n.axes]
        inner = size(n.axes[: outer.index(True)]) if True in outer else nc
        nc = min(nc, max(inner, 8192 // (m.size * k.size)))
    unit, room = 4 * machine.kernel.vector_bytes // itemsize, machine.l1 * 2 // 3 // itemsize

    def columns() -> float:
        return max(1, sum(distinct(n, x, nc) for x in staged) * kc + (nc if kc < k.size else 0))

    transposes = any(least_stride(m.axes, x) > itemsize for x in staged)
    least_lanes = min(m.size, 2 * unit if transposes else 2 * LONG_RUN_BYTES // itemsize)
    while nc > 8 and columns() * least_lanes > room * (1 if transposes else 4):
        nc = (nc + 1) // 2
    mc = min(m.size, room // 2, max(least_lanes, int(room / columns()) // unit * unit))
    schedule = schedule._replace(mc=max(1, mc), nc=nc, kc=kc)
    return schedule._replace(ahead=(_prefetch_distance(schedule, A), _prefetch_distance(schedule, B)))


def _lanes(problem: Problem, machine: Machine, along: list[Axis]) -> Schedule:
    larger, smaller = _operands_by_size(problem)
    # An operand that must be transposed goes first. Then come axes that the larger lacks, for its reuse.
    rest = sorted((axis for axis in problem.kept if axis not in along), key=lambda x: abs(x.strides[larger]))
    for operand in (C, smaller, larger):
        nearest = problem.nearest(operand)
        if nearest in rest and nearest and 8 * problem.volume(operand) >= problem.volume(larger):
            lacking = [axis for axis in rest if not axis.strides[operand]]
            first = [*lacking, nearest] if size(lacking) <= 16 else [nearest]
            rest = first + [axis for axis in rest if axis not in first]
    summed = [axis for axis in problem.summed if axis not in along]
    k_leader = smaller if problem.nearest(smaller) in summed and problem.nearest(larger) in along else larger
    if 8 * problem.volume(k_leader) < problem.volume(larger):
        k_leader = larger
    (along, rest), order = place(problem, along, rest)
    m, n, k = merge(along), merge(rest), merge(by_stride(summed, k_leader))
    schedule = Schedule("lanes", machine.name, problem.dtypes, False, order, Bundle(), m, n, k)
    return _with_lane_blocks(schedule._replace(plain_sum=problem.plain_sum), machine, larger)


def _lane_choices(problem: Problem) -> Iterator[list[Axis]]:
    """Sets of axes for the lanes to run along."""
    larger, smaller = _operands_by_size(problem)
    yield [max(problem.kept, key=lambda axis: axis.length)] if problem.kept else []
    for leader in (larger, smaller) if problem.free else (larger, C):
        axes = by_stride([axis for axis in problem.kept if axis.strides[leader]], leader)
        for count in range(1, len(axes) + 1):
            fuses = count < len(axes) and len(merge(axes[count - 1 : count + 1]).axes) == 1
            if not fuses:
                yield axes[:count]
                if size(axes[:count]) >= 512:
                    break
    # Lanes along summed axes too leave partial sums, which pays if there are few of them.
    axes = by_stride([axis for axis in problem.kept + problem.summed if axis.strides[larger]], larger)
    for count in range(1, len(axes)):
        partials = size(axis for axis in axes[:count] if axis in problem.summed) * problem.volume(C)
        if problem.volume(C) < partials <= min(problem.volume(larger) // 16, 1 << 17):
            yield axes[:count]


def lanes(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """Vectors run along some of C's axes."""
    for along in dict.fromkeys(map(tuple, _lane_choices(problem))):
        yield _lanes(problem, machine, list(along))


def dot(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """Vectors run along k."""
    if not problem.summed:
        return
    itemsize = problem.dtypes[C].itemsize
    larger, smaller = _operands_by_size(problem)
    comparable = 8 * problem.volume(smaller) > problem.volume(larger)
    k = arrange(problem, problem.summed, larger, smaller if comparable else larger, (32, 32))
    # Axes that an operand lacks go first, so that it is reused while in cache, or gathered only once.
    gathered = k.run(smaller, itemsize) < k.size and k.size * itemsize >= 256 and not problem.plain_sum
    kept = sorted(problem.kept, key=lambda x: (gathered and x.strides[smaller] != 0, abs(x.strides[larger])))
    (kept,), order = place(problem, kept)
    m = merge(kept)
    schedule = Schedule("dot", machine.name, problem.dtypes, False, order, Bundle(), m, Bundle(), k)
    kc = min(k.size, machine.l1 // 3 // itemsize)
    yield schedule._replace(mc=min(m.size, native.MAX_DOT_MC), kc=kc, plain_sum=problem.plain_sum)


def share(schedule: Schedule, threads: int) -> Schedule:
    """Cuts the outermost loop that has room for every thread."""
    if threads == 1:
        return schedule
    schedule = schedule._replace(threads=threads)
    least_m = 8 if schedule.route == "dot" else 2 * LONG_RUN_BYTES // schedule.dtypes[C].itemsize
    m_room, n_room = schedule.m.size / least_m, schedule.n.size / schedule.nc
    if n_room >= threads:
        return schedule._replace(n_parts=parts(n_room, threads))
    if m_room >= threads:
        return schedule._replace(m_parts=parts(m_room, threads))
    if schedule.k.size >= 64 * threads:
        return split_k(schedule, schedule.k.size / 64)
    return (
        schedule._replace(n_parts=threads)
        if schedule.n.size >= threads
        else schedule._replace(m_parts=threads)
    )
