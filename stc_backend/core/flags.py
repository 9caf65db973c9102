"""What the floating-point flags of a call mean for its caller."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..native.calls import INVALID, OVERFLOW, OVERFLOW_ON_PATH, UNDERFLOW, UNDERFLOW_ON_PATH, report_flags

_NAMES = {OVERFLOW: "over", UNDERFLOW: "under", INVALID: "invalid"}


def wanted(flags: int) -> int:
    """Those that `np.errstate` does not ignore."""
    state: Any = np.geterr()
    return sum(flag for flag, name in _NAMES.items() if flags & flag and state[name] != "ignore")


def report(function: str, result: Any, flags: int) -> None:
    """Warns or raises as NumPy's `function`. Padding lanes raise flags too, so the result is asked."""
    flags = wanted(flags)
    if flags & INVALID and not np.isnan(result).any():
        flags &= ~INVALID
    if flags & OVERFLOW and np.isfinite(result).all():
        flags &= ~OVERFLOW
    report_flags(function, flags)


def has_inf(result: np.ndarray) -> bool:
    """Makes no array of the result's size."""
    with np.errstate(all="ignore"):
        return not np.isfinite(result.sum()) and bool(np.isinf(result).any())


def _largest(operand: np.ndarray) -> float:
    parts = (operand.real, operand.imag) if operand.dtype.kind == "c" else (operand,)
    return max(abs(float(extreme(part))) for part in parts for extreme in (np.max, np.min))


def path_lost_range(result: Any, flags: int, operands: Sequence[np.ndarray]) -> bool:
    """Whether an intermediate left the type's range, so that going term by term may give another result.

    What an underflow loses stays below the smallest normal number, unless later factors magnify it.
    """
    if flags & OVERFLOW_ON_PATH and not np.isfinite(result).all():
        return True
    if not flags & UNDERFLOW_ON_PATH:
        return False
    return not math.prod(max(1.0, _largest(x)) for x in operands) * float(np.finfo(result.dtype).eps) < 1
