"""Ranks the ways to run a pairwise contraction, by the model and under the caller's options."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from . import guard, model, native, packed, streaming
from . import machine as machines
from .lowering import C, Problem, size
from .machine import Machine
from .schedule import Schedule
from .settings import Settings

SECONDS_PER_THREAD = 15e-6  # less work than this does not repay another thread
STRASSEN_FROM = 128  # no shorter side of a block is worth pricing
SMALL_STEP, SMALL_PRODUCT = 1 << 13, 1 << 18  # multiplications
LEAST_KC = 96


class Candidate(NamedTuple):
    schedule: Schedule
    predicted_time: float


def _time(candidate: Candidate) -> float:
    return candidate.predicted_time


def _shared(schedule: Schedule, threads: int, machine: Machine, guarded: bool = False) -> Candidate:
    is_packed = schedule.route == "packed"
    schedule = packed.share(schedule, threads, machine) if is_packed else streaming.share(schedule, threads)
    return Candidate(schedule, model.predict(schedule, machine, guarded))


def _worth_pricing(problem: Problem, machine: Machine, settings: Settings) -> Iterable[Schedule]:
    """Pricing a schedule takes longer than running a small step, so those get only the likeliest."""
    batch, m, n = map(size, problem.split_kept())
    k = size(problem.summed)
    work, matrices = batch * m * n * k, packed.classical(problem if m >= n else problem.transposed(), machine)
    lanes, dot = streaming.lanes(problem, machine), streaming.dot(problem, machine)
    forced = settings.algorithm not in ("auto", "classical") or settings.prefer_strassen
    if not problem.plain_sum and (forced or (batch == 1 and min(m, n, 2 * k) >= 16)):
        return islice(matrices, 1) if work <= SMALL_PRODUCT else matrices
    if work <= SMALL_STEP:
        return islice(matrices if batch == 1 and min(m, n) > 1 else dot if k > batch * m * n else lanes, 1)
    return chain(() if problem.plain_sum else matrices, lanes, dot)


def routes(problem: Problem, settings: Settings) -> list[Candidate]:
    """The classical ways, fastest first. They may differ in the layout that they give a free C."""
    machine = machines.describe(settings.kernel)
    schedules = _worth_pricing(problem, machine, settings)
    ranked = sorted((Candidate(s, model.predict(s, machine)) for s in schedules), key=_time)
    worthwhile = max(1, int(ranked[0].predicted_time / SECONDS_PER_THREAD))
    threads = machines.usable_threads(min(settings.threads, worthwhile))
    if threads > 1:
        ranked = sorted((_shared(c.schedule, threads, machine) for c in ranked[:4]), key=_time)
    return ranked


def _variant(classical: Schedule, algorithm: str, levels: int, three_real: bool, guarded: bool) -> Candidate:
    alone = classical._replace(algorithm=algorithm, levels=levels, three_real=three_real, unpacked_b=False)
    alone = alone._replace(shared=False, batch_parts=1, m_parts=1, n_parts=1, k_parts=1)
    return _shared(alone, classical.threads, machines.describe(classical.kernel), guarded)


def _with_shorter_sums(candidate: Candidate) -> Iterator[Candidate]:
    """The candidate, and then the same with smaller blocks of k, which the guard admits on more data."""
    yield candidate
    schedule, machine = candidate.schedule, machines.describe(candidate.schedule.kernel)
    while guard.limit(schedule) < guard.SPREAD_OF_NORMAL_DATA and schedule.kc >= 2 * LEAST_KC:
        schedule = packed.with_blocks(schedule, machine, schedule.kc // 2)
        yield Candidate(schedule, model.predict(schedule, machine, guarded=True))


def _forced(classical: Candidate, settings: Settings) -> list[Candidate]:
    """The caller's variant, then leaner ones for when its workspace cannot be had."""
    levels = [settings.levels] if settings.levels else [1, 2]
    wanted = min(
        (_variant(classical.schedule, settings.algorithm, n, False, False) for n in levels),
        key=_time,
    )
    leaner = [_variant(classical.schedule, "abc", wanted.schedule.levels, False, False)]
    return [wanted, *leaner * (settings.algorithm != "abc"), classical]


def variants(classical: Candidate, settings: Settings) -> list[Candidate]:
    """The variants of one route, in the order to try them. Those after the classical one never run."""
    schedule = classical.schedule
    if settings.algorithm == "classical" or schedule.route != "packed":
        return [classical]
    if settings.algorithm != "auto":
        return _forced(classical, settings)
    shortest = min(schedule.m.size, schedule.n.size, schedule.k.size)
    least = 1 if settings.prefer_strassen else STRASSEN_FROM
    if shortest < least:
        return [classical]
    all_complex = schedule.dtypes[C].kind == "c" and len(set(schedule.dtypes)) == 1
    fast = [
        _variant(schedule, algorithm, levels, three_real, True)
        for levels in ([0, settings.levels] if settings.levels else range(3))
        if shortest >> levels >= least
        for algorithm in (("abc", "ab", "naive") if levels else ("abc", "ab"))
        for three_real in ((False, True) if all_complex else (False,))
        if levels or three_real
    ]
    fast = [c for c in fast if native.Job(c.schedule).workspace <= native.KEPT_BYTES]
    if settings.accuracy == "guarded":
        fast = [shorter for candidate in fast for shorter in _with_shorter_sums(candidate)]
    if settings.prefer_strassen:
        return [*sorted(fast, key=lambda c: (-c.schedule.levels, c.predicted_time)), classical]
    return sorted([classical, *fast], key=_time)
