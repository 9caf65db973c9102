"""Adds up the steps that a program ran."""

import os
import sys

from ..step import StepReport
from . import summary
from .ledger import Kind, Ledger, Total

# A call is charged to the first frame outside these, which only pass contractions on.
_PASSING_ON = (
    "stc_backend.",
    "numpy.",
    "opt_einsum.",
    "cotengra.",
    "autoray.",
    "torch.",
    "cirq.",
    "pyscf.lib.numpy_helper.",
)


def call_site() -> str:
    frame = sys._getframe(1)
    while frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(_PASSING_ON):
        frame = frame.f_back
    return f"{os.sep.join(frame.f_code.co_filename.split(os.sep)[-2:])}:{frame.f_lineno}"


def record_in(ledger: Ledger, step: StepReport, seconds: float) -> None:
    sizes = f"{step.batch} x {step.m} x {step.n} x {step.k}"
    algorithm = f"{step.algorithm}-{step.levels}" if step.levels else step.algorithm
    algorithm += f", {step.structure}" * bool(step.structure)
    kind = Kind("step", step.subscripts, sizes, call_site(), algorithm, step.levels > 0, step.guarded)
    ledger.add(kind, Total(1, seconds, step.flops, step.flops * step.work_left))


class Report:
    """Totals by kind of step. `record` is an observer for `stc_backend.step.observers`."""

    def __init__(self) -> None:
        self._ledger = Ledger()

    def record(self, step: StepReport, seconds: float) -> None:
        record_in(self._ledger, step, seconds)

    def __str__(self) -> str:
        return summary.of_steps(dict(self._ledger.totals))
