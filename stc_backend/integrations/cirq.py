"""Cirq under `patch()`. It applies a gate on one qubit as sums of slices, and a wider one by `np.einsum`."""

from typing import Any

import numpy as np
from numpy import ndarray

from ..core import cache, contraction, layout
from ..core.plan import Plan
from ..core.subscripts import LETTERS
from ..native.calls import TYPES, Arrays
from .numpy import result_of
from .redirect import NOT_UNDERSTOOD, TOO_SMALL, Function, Target

SMALL_STATE = 2**6  # entries


def _axis_of(index: Any, level: int, rank: int) -> int | None:
    """The axis of which an index picks this level, if it takes all of the others."""
    if type(index) is not tuple:
        return None
    picks = [
        place for place, x in enumerate(index) if x is not ... and not (type(x) is slice and x == slice(None))
    ]
    ellipses = [place for place, x in enumerate(index) if x is ...]
    if len(picks) != 1 or len(ellipses) > 1 or len(index) - len(ellipses) > rank:
        return None
    if type(index[picks[0]]) is not int or index[picks[0]] != level:
        return None
    return picks[0] + (rank - len(index) if ellipses and ellipses[0] < picks[0] else 0)


def _plan(axis: int, operands: Arrays, out: ndarray) -> Plan | None:
    state, matrix = operands
    fits = state.dtype == out.dtype and out.shape == state.shape and state.ndim < len(LETTERS)
    if not fits or matrix.shape != (state.shape[axis],) * 2 or layout.overlaps_itself(out):
        return None
    labels, new = LETTERS[: state.ndim], LETTERS[state.ndim]
    return contraction.plan_pair(
        f"{labels},{new}{labels[axis]}->{labels.replace(labels[axis], new)}", operands, out=out
    )


def _apply_matrix_to_slices(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    try:
        state, matrix, slices, out = _arguments(*args, **kwargs)
    except TypeError:
        return NOT_UNDERSTOOD
    if not (type(state) is type(matrix) is type(out) is ndarray and type(slices) in (list, tuple)):
        return NOT_UNDERSTOOD
    if state.size < SMALL_STATE:
        return TOO_SMALL
    axes = {_axis_of(index, level, state.ndim) for level, index in enumerate(slices)}
    if len(axes) != 1 or None in axes or matrix.shape[:1] != (len(slices),):
        return NOT_UNDERSTOOD
    if matrix.dtype not in TYPES or not np.can_cast(matrix.dtype, state.dtype, "same_kind"):
        return NOT_UNDERSTOOD
    return result_of(cache.run(_plan, axes.pop(), (state, matrix.astype(state.dtype, copy=False)), out))


def _arguments(target: Any, matrix: Any, slices: Any, *, out: Any = None) -> tuple[Any, Any, Any, Any]:
    return target, matrix, slices, out


TARGETS = [
    Target("cirq.linalg.transformations", "apply_matrix_to_slices", _apply_matrix_to_slices, ((1, 4), (1, 7)))
]
