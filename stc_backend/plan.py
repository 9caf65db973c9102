"""The cached plan of a whole expression. It depends on layouts and settings, and never on values."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import path, subscripts
from .layout import Layout, allocate
from .path import Link
from .report import StepReport
from .settings import Settings
from .step import Step
from .subscripts import Expression, Shape

CACHED_PLANS = 1024
LOOK_AHEAD_SECONDS = 1e-3  # only a step this long repays planning its successor twice


class Plan:
    def __init__(
        self,
        expression: Expression,
        operands: Sequence[Layout],
        dtype: np.dtype,
        out: Layout | None,
        optimize: Any,
        settings: Settings,
    ) -> None:
        self._links = path.links(expression, [x.shape for x in operands], optimize)

        def plan_step(link: Link, layouts: Sequence[Layout], rank: int = 0) -> Step:
            inputs = [layouts[number] for number in link.inputs]
            return Step(
                link.expression, inputs, dtype, out if link is self._links[-1] else None, settings, rank
            )

        self.steps: list[Step] = []
        layouts = list(operands)
        for link in self._links:
            step = plan_step(link, layouts)
            # Lay the result out for the step that reads it, if all else that this reads is known.
            reader = next((later for later in self._links if max(later.inputs) == len(layouts)), None)
            if reader and step.predicted_time > LOOK_AHEAD_SECONDS:
                step = min(
                    (step, plan_step(link, layouts, 1), plan_step(link, layouts, 2)),
                    key=lambda s: s.predicted_time + plan_step(reader, [*layouts, s.result]).predicted_time,
                )
            self.steps.append(step)
            layouts.append(step.result)
        self.result = layouts[-1]

    def _take(self, link: Link, arrays: list[Any]) -> list[np.ndarray]:
        """Hands a link its operands and forgets them, so that an intermediate is freed once it is read."""
        taken = [arrays[number] for number in link.inputs]
        for number in link.inputs:
            arrays[number] = None
        return taken

    def run(
        self, operands: Sequence[np.ndarray], out: np.ndarray, alpha: complex = 1, beta: complex = 0
    ) -> None:
        arrays: list[Any] = list(operands)
        for link, step in zip(self._links[:-1], self.steps, strict=False):
            arrays.append(allocate(step.result))
            step.run(self._take(link, arrays), arrays[-1])
        self.steps[-1].run(self._take(self._links[-1], arrays), out, alpha, beta)

    def explain(self, operands: Sequence[np.ndarray]) -> list[StepReport]:
        """Computes an intermediate only if the guard will have to see it."""
        arrays: list[Any] = list(operands)
        reports = []
        for number, (link, step) in enumerate(zip(self._links, self.steps, strict=True)):
            inputs = self._take(link, arrays)
            reports.append(step.explain(inputs))
            needed = any(later.scans for later in self.steps[number + 1 :])
            arrays.append(allocate(step.result) if needed else None)
            if needed:
                step.run(inputs, arrays[-1])
        return reports


@functools.lru_cache(CACHED_PLANS)
def parsed(text: str, shapes: tuple[Shape, ...]) -> Expression:
    return subscripts.parse(text, shapes)


@functools.lru_cache(CACHED_PLANS)
def plan_for(
    text: str,
    operands: tuple[Layout, ...],
    dtype: np.dtype,
    out: Layout | None,
    optimize: Any,
    settings: Settings,
) -> Plan:
    return Plan(parsed(text, tuple(x.shape for x in operands)), operands, dtype, out, optimize, settings)
