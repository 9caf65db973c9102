"""What the kernels do not serve goes to NumPy: other dtypes, empty arrays, views and odd arguments."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import einsum as numpy_einsum

from ..native.calls import TYPES
from ..step import StepReport, observers
from . import path
from .subscripts import LETTERS, Expression

try:
    from numpy._core.multiarray import c_einsum  # type: ignore[attr-defined]
except ImportError:
    c_einsum = numpy_einsum


def reason(expression: Expression, dtype: np.dtype) -> str:
    """Why a contraction goes to NumPy, or "" if it does not."""
    if dtype not in TYPES:
        return f"the kernels do not compute in {dtype}"
    if 0 in expression.sizes.values():
        return "an operand is empty"
    if len(expression.inputs) == 1 and set(expression.output) == set(expression.inputs[0]):
        return "nothing is summed or multiplied"
    return ""


def report(expression: Expression, why: str) -> StepReport:
    m = math.prod(expression.shape)
    k = math.prod(length for label, length in expression.sizes.items() if label not in expression.output)
    return StepReport(
        str(expression), "numpy", 0, "numpy", "numpy", 1, m, 1, k, 2.0 * m * k, 1, 0, math.nan, why
    )


def in_letters(expression: Expression) -> str:
    text = str(expression)
    if text.isascii():
        return text
    if len(expression.sizes) > len(LETTERS):
        raise ValueError(f"this step goes to NumPy, which takes 52 labels, not {len(expression.sizes)}")
    return text.translate(dict(zip(map(ord, expression.sizes), LETTERS, strict=False)))


def _is_pairwise(expression: Expression, dtype: np.dtype) -> bool:
    """Rounding to half precision, and objects' own arithmetic, would depend on the path."""
    many = len(expression.inputs) > 2 and dtype not in TYPES and 0 not in expression.sizes.values()
    return (many and dtype.kind in "biufc" and dtype != np.float16) or len(expression.sizes) > 52


def _along_path(
    expression: Expression, operands: Sequence[np.ndarray], dtype: np.dtype, optimize: Any, /, **kwargs: Any
) -> Any:
    arrays: list[Any] = [x.astype(dtype, casting=kwargs.get("casting", "safe"), copy=False) for x in operands]
    *links, last = path.links(expression, [x.shape for x in operands], path.normalise(optimize))
    for inputs, step in links:
        arrays.append(np.asarray(c_einsum(in_letters(step), *(arrays[number] for number in inputs)), dtype))
        for number in inputs:
            arrays[number] = None
    return c_einsum(in_letters(last.expression), *(arrays[number] for number in last.inputs), **kwargs)


def einsum(
    expression: Expression,
    operands: Sequence[np.ndarray],
    computes_in: np.dtype,
    why: str,
    optimize: Any,
    **kwargs: Any,
) -> Any:
    """`kwargs` are NumPy's own, as the caller gave them."""
    start = time.perf_counter()
    if optimize and len(expression.sizes) <= 52 and path.is_numpys(optimize):
        result = numpy_einsum(in_letters(expression), *operands, optimize=optimize, **kwargs)
    elif _is_pairwise(expression, computes_in):
        result = _along_path(expression, operands, computes_in, optimize, **kwargs)
    else:
        result = c_einsum(in_letters(expression), *operands, **kwargs)
    for observer in observers:
        observer(report(expression, why), time.perf_counter() - start)
    return result
