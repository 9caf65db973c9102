"""What a contraction on NumPy's arrays would run, and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import settings
from ..step import CandidateReport, StepReport
from . import contraction, fallback

HEADINGS = (
    "step",
    "batch",
    "m",
    "n",
    "k",
    "algorithm",
    "route",
    "kernel",
    "threads",
    "workspace",
    "predicted",
)


def _name(variant: StepReport | CandidateReport) -> str:
    return variant.algorithm + f"-{variant.levels}" * bool(variant.levels)


def _milliseconds(seconds: float) -> str:
    return "-" if np.isnan(seconds) else f"{seconds * 1e3:.4g} ms"


def _row(step: StepReport) -> tuple[str, ...]:
    cells = (
        step.subscripts,
        step.batch,
        step.m,
        step.n,
        step.k,
        _name(step),
        step.route,
        step.kernel,
        step.threads,
    )
    return *map(str, cells), f"{step.workspace / 2**20:.2f} MiB", _milliseconds(step.predicted_time)


@dataclass(frozen=True, repr=False)
class Explanation:
    """Prints as a table."""

    steps: tuple[StepReport, ...]
    peak: int = 0  # bytes of intermediates and workspace, beside the operands and the result

    def __repr__(self) -> str:
        rows = [HEADINGS, *map(_row, self.steps)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heading, *cells = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        lines = [heading]
        for step, line in zip(self.steps, cells, strict=True):
            lines += [line, f"  why: {step.reason}"]
            if step.sliced:
                lines.append(f"  in {step.slices} slices, along {step.sliced}")
            for candidate in step.candidates if len(step.candidates) > 1 else ():
                time = _milliseconds(candidate.predicted_time)
                lines.append(f"    {_name(candidate):10}{time:>10}  {candidate.route}")
        if self.peak:
            lines.append(f"peak: {self.peak / 2**20:.2f} MiB beside the operands and the result")
        return "\n".join(lines)


def explain(text: str, *operands: Any, optimize: Any = None) -> Explanation:
    settings.refreshed()
    inputs, call = tuple(map(np.asarray, operands)), (text, None, "K", "safe", contraction.hashable(optimize))
    expression, _, _, why = contraction.checked(call, inputs, None)
    found = None if why else contraction.plan_einsum(call, inputs, None)
    if found is None:
        return Explanation((fallback.report(expression, why),))
    steps = tuple(found.explain(inputs))
    return Explanation(steps, found.described.intermediate_bytes + max(step.workspace for step in steps))
