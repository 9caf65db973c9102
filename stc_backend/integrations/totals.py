"""Adds up the steps that a program ran, for `python -m stc run --report`."""

import threading
from dataclasses import dataclass
from typing import NamedTuple

from ..report import StepReport

SHOWN_ROWS = 15
MAX_KINDS = 10_000  # a program of ever new shapes must not fill the memory with its report


class _Kind(NamedTuple):
    subscripts: str
    sizes: str
    algorithm: str
    strassen: bool
    guarded: bool


@dataclass
class _Total:
    calls: int = 0
    seconds: float = 0.0
    flops: float = 0.0


class Report:
    """Totals by kind of step. `record` is an observer for `stc_backend.step.observers`."""

    def __init__(self) -> None:
        self._totals: dict[_Kind, _Total] = {}
        self._lock = threading.Lock()

    def record(self, step: StepReport, seconds: float) -> None:
        sizes = f"{step.batch} x {step.m} x {step.n} x {step.k}"
        algorithm = f"{step.algorithm}-{step.levels}" if step.levels else step.algorithm
        kind = _Kind(step.subscripts, sizes, algorithm, step.levels > 0, step.guarded)
        with self._lock:
            if kind not in self._totals and len(self._totals) >= MAX_KINDS:
                kind = kind._replace(subscripts="(others)", sizes="")
            total = self._totals.setdefault(kind, _Total())
            total.calls += 1
            total.seconds += seconds
            total.flops += step.flops

    def __str__(self) -> str:
        with self._lock:
            totals = sorted(self._totals.items(), key=lambda item: -item[1].seconds)
        if not totals:
            return "stc: no contractions ran on stc (small and integer calls stay with NumPy)"

        rows = [("contraction", "batch x m x n x k", "calls", "time/s", "GFLOP/s", "algorithm", "guard")]
        for kind, total in totals[:SHOWN_ROWS]:
            figures = str(total.calls), f"{total.seconds:.3f}", f"{total.flops / total.seconds / 1e9:.1f}"
            guard = f"kept {'a faster variant' if kind.strassen else 'Strassen'} out" if kind.guarded else ""
            rows.append((kind.subscripts, kind.sizes, *figures, kind.algorithm, guard))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>><<", widths)).rstrip() for row in rows]
        if len(totals) > SHOWN_ROWS:
            lines.append(f"... and {len(totals) - SHOWN_ROWS} cheaper kinds")

        flops = sum(total.flops for _, total in totals) or 1
        strassen = sum(total.flops for kind, total in totals if kind.strassen)
        guarded = sum(total.flops for kind, total in totals if kind.guarded and not kind.strassen)
        lines.append(
            f"stc: {sum(total.calls for _, total in totals)} contractions in "
            f"{sum(total.seconds for _, total in totals):.3f} s; {strassen / flops:.0%} of their flops "
            f"took Strassen, and the guard kept it out of {guarded / flops:.0%}"
        )
        return "\n".join(lines)
