"""Schedules for the routes that pack nothing for reuse: lanes and dot."""

from collections.abc import Iterator

from . import native
from .lowering import A, Axis, B, Bundle, C, Problem, arrange, by_stride, merge, place, size
from .machine import Machine
from .schedule import Schedule, share_streaming

LONG_RUN = 64  # lanes that repay a turn of the outer loops
MAX_OWN_OUTPUTS = 256


def _operands_by_size(problem: Problem) -> tuple[int, int]:
    return (A, B) if problem.volume(A) >= problem.volume(B) else (B, A)


def _leading_run(axes: list[Axis]) -> int:
    """How many of the first axes fuse into one."""
    return next((count for count in range(1, len(axes)) if len(merge(axes[: count + 1]).axes) > 1), len(axes))


def is_staged(schedule: Schedule, operand: int) -> bool:
    """Whether the lanes route must copy an operand, its lanes being neither neighbours nor all the same."""
    run = max(schedule.m.run(operand, 0), schedule.m.run(operand, schedule.dtypes[C].itemsize))
    return run < min(schedule.m.size, 4 * schedule.mc)


def _lanes(
    problem: Problem, machine: Machine, along: list[Axis], own: tuple[list[Axis], list[Axis]]
) -> Schedule:
    itemsize = problem.dtypes[C].itemsize
    larger, smaller = _operands_by_size(problem)
    (along, own_a, own_b), order = place(problem, along, by_stride(own[A], A), by_stride(own[B], B))
    count = _leading_run(along)
    m, batch = merge(along[:count]), merge(along[count:])
    transposes = any(m.axes and abs(m.axes[0].strides[x]) > itemsize for x in (A, B, C))
    if m.size < LONG_RUN or transposes:
        m, batch = merge(along), Bundle()
    k = merge(by_stride(problem.summed, larger))
    schedule = Schedule("lanes", machine.name, problem.dtypes, False, order, batch, m, Bundle(), k)
    schedule = schedule._replace(
        plain_sum=problem.plain_sum, own=(merge(own_a), merge(own_b)), mc=machine.l1 // 3 // itemsize
    )

    # All that is staged, and the sums between stretches of k, should stay in L1.
    staged = sum(schedule.own[x].size for x in (A, B) if is_staged(schedule, x))
    kc = min(k.size, 32 if staged else 8)
    columns = max(1, staged * kc + (size(own_a) * size(own_b) if kc < k.size else 0))
    unit = 4 * machine.kernel.vector_bytes // itemsize
    return schedule._replace(kc=kc, mc=min(m.size, max(1, schedule.mc // columns // unit) * unit))


def lanes(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """Vectors run along C. Short axes that one operand lacks become inner loops, which reuse the other."""
    larger, _ = _operands_by_size(problem)
    leader = C if not problem.free and problem.volume(C) >= problem.volume(larger) else larger
    yield _lanes(problem, machine, by_stride(problem.kept, leader), ([], []))

    batch, m, n = problem.split_kept()
    longest = max(batch, m, n, key=size)
    own = [axes if axes is not longest and size(axes) <= native.MAX_OWN else [] for axes in (m, n)]
    if (own[A] or own[B]) and size(own[A]) * size(own[B]) <= MAX_OWN_OUTPUTS:
        along = [axis for axis in problem.kept if axis not in own[A] and axis not in own[B]]
        yield _lanes(problem, machine, by_stride(along, leader), (own[A], own[B]))


def dot(problem: Problem, machine: Machine) -> Iterator[Schedule]:
    """Vectors run along k."""
    if not problem.summed:
        return
    larger, smaller = _operands_by_size(problem)
    # Axes that the larger operand lacks go first, so that its rows are reused while they are in cache.
    (kept,), order = place(problem, sorted(problem.kept, key=lambda axis: abs(axis.strides[larger])))
    m, k = merge(kept), arrange(problem, problem.summed, larger, smaller, (32, 32))
    kc = min(k.size, machine.l1 // 3 // problem.dtypes[C].itemsize)
    yield Schedule(
        "dot",
        machine.name,
        problem.dtypes,
        False,
        order,
        Bundle(),
        m,
        Bundle(),
        k,
        mc=min(m.size, 256),
        plain_sum=problem.plain_sum,
        kc=kc,
    )


def share(schedule: Schedule, threads: int) -> Schedule:
    least_m = 8 if schedule.route == "dot" else 4096 // schedule.dtypes[C].itemsize
    return share_streaming(schedule, threads, least_m)
