"""Repeated short steps: one look-up and one C call. A plain sum passes its operand twice."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy import ndarray

from .layout import ALIGN_FROM_BYTES, allocate
from .native import run_plain
from .plan import CACHED_PLANS, Plan
from .settings import active
from .step import observers

_known: dict[Hashable, tuple[Any, ...]] = {}


def attempt(call: Hashable, a: ndarray, b: ndarray) -> ndarray | None:
    """The result, if a call like this one has been remembered."""
    known = _known.get((call, a.shape, a.strides, a.dtype, b.shape, b.strides, b.dtype, active()))
    if known is None or observers:
        return None
    step, swapped, small, layout, _ = known
    c = ndarray(*small) if small else allocate(layout)
    if swapped:
        a, b = b, a
    return None if run_plain(step, id(a), id(b), id(c)) else c


def remember(call: Hashable, a: np.ndarray, b: np.ndarray, plan: Plan) -> None:
    plain = plan.steps[0].plain_job() if len(plan.steps) == 1 else None
    if plain is None:
        return
    if len(_known) >= CACHED_PLANS:
        _known.clear()
    (job, swapped), layout = plain, plan.result
    small = (
        (layout.shape, layout.dtype, None, 0, layout.strides) if layout.nbytes < ALIGN_FROM_BYTES else None
    )
    key = call, a.shape, a.strides, a.dtype, b.shape, b.strides, b.dtype, active()
    _known[key] = job.step, swapped, small, layout, job  # the job keeps its step's axes alive
