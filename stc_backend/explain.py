"""The public `explain`: what a contraction would run, and why."""

from typing import Any

from .arrays import library_of
from .core import explanation
from .core.explanation import Explanation
from .core.subscripts import split_arguments


def explain(subscripts: Any, *operands: Any, optimize: Any = None) -> Explanation:
    """Say what `einsum` would run on these operands, and why.

    Each of the result's `steps` has `algorithm`, `levels`, `kernel`, `route`, the matrix sizes `batch`,
    `m`, `n` and `k`, `workspace` in bytes, `predicted_time` in seconds, `reason`, and the `candidates`
    with their predicted times. A step that runs in `slices` names their labels in `sliced`, and the result's
    `peak` is the bytes of intermediates and workspace. The guard scans the real data, so an intermediate
    that it must see is computed.

    Examples:
        >>> import numpy as np, stc
        >>> step = stc.explain("abk,kc->abc", np.ones((5, 6, 7)), np.ones((7, 8))).steps[0]
        >>> step.m, step.n, step.k, step.algorithm
        (30, 8, 7, 'classical')
    """
    text, given = split_arguments((subscripts, *operands))
    if library := library_of(given):
        return library.explain(text, *given, optimize=optimize)
    return explanation.explain(text, *given, optimize=optimize)
