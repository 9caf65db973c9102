"""One pairwise step: planned once from layouts, then run on any arrays that have them."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from . import choice, guard, native
from .choice import Candidate
from .layout import Layout, convert, dense, dense_like
from .lowering import C, Problem, lower, result_layout, size
from .report import CandidateReport, StepReport
from .schedule import Schedule
from .settings import Settings
from .subscripts import Expression, fresh_labels

# Each is called with a step's report and its seconds, after the step has run.
observers: list[Callable[[StepReport, float], None]] = []

UNINTERRUPTED_SECONDS = 5e-3


class Step:
    """Computes `c = alpha a b + beta c`. With no layout for c, `result` is the one that suits the kernel.

    A lone operand is summed. `rank` picks a route other than the fastest, for the sake of a later step.
    """

    def __init__(
        self,
        expression: Expression,
        operands: Sequence[Layout],
        dtype: np.dtype,
        c: Layout | None,
        settings: Settings,
        rank: int = 0,
    ) -> None:
        self.expression, self.settings = expression, settings
        # The kernels convert while packing. Any other operand of another type is converted beforehand.
        self.conversions = [None if _is_packable(x, dtype) else dense_like(x, dtype) for x in operands]
        routes = self._routes(operands, dtype, c)
        if routes[0].schedule.route != "packed" and len(set(routes[0].schedule.dtypes)) > 1:
            self.conversions = [
                None if x.aligned and x.dtype == dtype else dense_like(x, dtype) for x in operands
            ]
            routes = self._routes(operands, dtype, c)
        routes = [r for r in routes if r.schedule.route == "packed" or len(set(r.schedule.dtypes)) == 1]
        route = routes[min(rank, len(routes) - 1)]
        self.result = c or result_layout(expression, dtype, route.schedule.order)
        self.candidates = choice.variants(route, settings)
        self.predicted_time = self.candidates[0].predicted_time

        self._jobs: list[native.Job] = []
        for schedule, _ in self.candidates:
            self._jobs.append(self._job(schedule))
            if not schedule.needs_guard:
                break

    def _routes(self, operands: Sequence[Layout], dtype: np.dtype, c: Layout | None) -> list[Candidate]:
        converted = [to or layout for layout, to in zip(operands, self.conversions, strict=True)]
        self._problem: Problem = lower(self.expression, converted, dtype, c)
        return choice.routes(self._problem, self.settings)

    def _job(self, schedule: Schedule) -> native.Job:
        """Partial sums go to a dense buffer, and a step of its own adds them up."""
        if not schedule.has_partials:
            return native.Job(schedule)
        dtype = self.result.dtype
        schedule, axes = schedule.with_dense_c()
        sizes = {axis.label: axis.length for axis in axes}
        sizes[next(fresh_labels("".join(sizes)))] = schedule.k_parts
        kept = [axis for axis in axes if axis.strides[C]]
        adding = Expression(("".join(sizes),), "".join(axis.label for axis in kept), sizes)
        partials = dense(tuple(sizes.values()), dtype, range(len(sizes)))
        target = Layout(adding.shape, tuple(axis.strides[C] for axis in kept), dtype)
        return native.Job(schedule, Step(adding, [partials], dtype, target, self.settings)._jobs[0])

    def plain_job(self) -> tuple[native.Job, bool] | None:
        """The job, and whether it takes b first, if one short C call is all there is to this step."""
        schedule, seconds = self.candidates[0]
        simple = not (schedule.needs_guard or any(self.conversions))
        return (self._jobs[0], schedule.swapped) if simple and seconds < UNINTERRUPTED_SECONDS else None

    def _prepared(self, operands: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The operands as the kernels' A and B."""
        converted = [
            x if to is None else convert(x, to) for x, to in zip(operands, self.conversions, strict=True)
        ]
        a, b = converted[0], converted[-1]  # a plain sum reads no B
        return (b, a) if self.candidates[0].schedule.swapped else (a, b)

    @property
    def scans(self) -> bool:
        return self.settings.algorithm == "auto" and self.candidates[0].schedule.needs_guard

    def _admitted(self, a: np.ndarray, b: np.ndarray, alpha: complex) -> Iterator[tuple[int, str]]:
        """The candidates that may run on these operands, each with the guard's objection to the first."""
        first, accuracy = self.candidates[0].schedule, self.settings.accuracy
        verdict = guard.inspect(self._jobs[0], first, a, b, alpha) if self.scans else None
        objection = verdict.objection(first) if verdict and not verdict.admits(first, accuracy) else ""
        for index in range(len(self._jobs)):
            schedule = self.candidates[index].schedule
            if not verdict or not schedule.needs_guard or verdict.admits(schedule, accuracy):
                yield index, objection

    def run(
        self, operands: Sequence[np.ndarray], c: np.ndarray, alpha: complex = 1, beta: complex = 0
    ) -> None:
        start = time.perf_counter()
        a, b = self._prepared(operands)
        for attempt, (index, objection) in enumerate(self._admitted(a, b, alpha)):
            if self._jobs[index].run(a, b, c, alpha, beta):
                for observer in observers:
                    observer(self._report(index, objection, attempt > 0), time.perf_counter() - start)
                return
        raise MemoryError(
            f"cannot allocate {self._jobs[-1].workspace} bytes of workspace for {self.expression}"
        )

    def explain(self, operands: Sequence[np.ndarray] | None) -> StepReport:
        """What would run on these operands. With none for the guard to scan, the first choice."""
        if operands is None or not self.scans:
            return self._report(0, "", False)
        return self._report(*next(self._admitted(*self._prepared(operands), 1)), False)

    def _reason(self, index: int, objection: str, short_of_memory: bool) -> str:
        if short_of_memory:
            return "a faster variant's workspace could not be had"
        if objection:
            kept_out = "a faster variant" if self.candidates[index].schedule.levels else "Strassen"
            return f"the guard kept {kept_out} out: {objection}"
        if self.settings.algorithm != "auto":
            return f"forced by algorithm={self.settings.algorithm!r}"
        if not self.scans:
            return "fastest by the model" if len(self.candidates) > 1 else "too small or thin for Strassen"
        return f"fastest by the model, and the data passes the scan for {self.settings.accuracy} accuracy"

    def _report(self, index: int, objection: str, short_of_memory: bool) -> StepReport:
        schedule, seconds = self.candidates[index]
        batch, m, n, k = map(size, (*self._problem.split_kept(), self._problem.summed))
        return StepReport(
            str(self.expression),
            schedule.variant,
            schedule.levels,
            schedule.kernel,
            schedule.mechanism,
            *(batch, m, n, k),
            flops=batch * m * n * k * (8.0 if self.result.dtype.kind == "c" else 2.0),
            threads=schedule.threads,
            workspace=self._jobs[index].workspace,
            predicted_time=seconds,
            reason=self._reason(index, objection, short_of_memory),
            guarded=bool(objection),
            candidates=tuple(
                CandidateReport(s.variant, s.levels, s.mechanism, t) for s, t in self.candidates
            ),
        )


def _is_packable(layout: Layout, dtype: np.dtype) -> bool:
    return layout.aligned and layout.dtype in native.TYPES and np.can_cast(layout.dtype, dtype)
