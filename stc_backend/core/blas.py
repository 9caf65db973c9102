"""What a product would cost in BLAS, so that stc takes only those that it is faster at."""

from typing import Any

from numpy import ndarray

from .plan import Plan

PYSCF_SHARE = 0.8  # of NumPy's speed


def is_slower(plan: Plan, a: ndarray, b: ndarray, share: float = 1) -> Any:
    return True
