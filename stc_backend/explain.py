"""`explain`: what a contraction would run, and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import fallback, settings
from .einsum import common_dtype, foreign_library
from .layout import layout_of
from .plan import parsed, plan_for
from .report import CandidateReport, StepReport
from .subscripts import split_arguments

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

    def __repr__(self) -> str:
        rows = [HEADINGS, *map(_row, self.steps)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heading, *cells = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        lines = [heading]
        for step, line in zip(self.steps, cells, strict=True):
            lines += [line, f"  why: {step.reason}"]
            for candidate in step.candidates if len(step.candidates) > 1 else ():
                time = _milliseconds(candidate.predicted_time)
                lines.append(f"    {_name(candidate):10}{time:>10}  {candidate.route}")
        return "\n".join(lines)


def explain(subscripts: Any, *operands: Any) -> Explanation:
    """Say what `einsum` would run on these operands, and why.

    Each of the result's `steps` has `algorithm`, `levels`, `kernel`, `route`, the matrix sizes `batch`,
    `m`, `n` and `k`, `workspace` in bytes, `predicted_time` in seconds, `reason`, and the `candidates`
    with their predicted times. The guard scans the real data, so an intermediate that it must see is
    computed.

    Examples:
        >>> import numpy as np, stc
        >>> step = stc.explain("abk,kc->abc", np.ones((5, 6, 7)), np.ones((7, 8))).steps[0]
        >>> step.m, step.n, step.k, step.algorithm
        (30, 8, 7, 'classical')
    """
    text, given = split_arguments((subscripts, *operands))
    if library := foreign_library(given):
        return library.explain(text, *given)
    inputs = [np.asarray(x) for x in given]
    expression, dtype = parsed(text, tuple(x.shape for x in inputs)), common_dtype(inputs)
    if why := fallback.reason(expression, dtype):
        return Explanation((fallback.report(expression, why),))
    plan = plan_for(text, tuple(map(layout_of, inputs)), dtype, None, "auto", settings.active())
    return Explanation(tuple(plan.explain(inputs)))
