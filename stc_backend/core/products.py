"""`tensordot`, `matmul` and `vecdot` on NumPy's arrays."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy import tensordot as numpy_tensordot

from ..native.calls import Arrays, tensordot_words
from ..step import observers
from . import cache, fallback, flags, layout
from .contraction import common_dtype, compute, plan_pair, result_order
from .plan import Done, Plan, of_words
from .subscripts import (
    Expression,
    hashable_axes,
    matmul_subscripts,
    parsed,
    tensordot_subscripts,
    vecdot_subscripts,
)


def _finish(name: str, done: Done) -> Any:
    result, raised = done
    if raised:
        flags.report(name, result, raised)
    return result


def _on_numpy(expression: Expression, why: str, in_numpy: Callable[[], Any]) -> Any:
    start, result = time.perf_counter(), in_numpy()
    for observer in observers:
        observer(fallback.report(expression, why), time.perf_counter() - start)
    return result


def _product(name: str, text: str, a: ndarray, b: ndarray, in_numpy: Callable[[], Any]) -> Any:
    expression, dtype = parsed(text, (a.shape, b.shape)), common_dtype((a, b))
    if why := fallback.reason(expression, dtype):
        return _on_numpy(expression, why, in_numpy)
    return _finish(name, compute(text, (a, b), dtype))


def _scalar_if_0d(result: Any) -> Any:
    return result[()] if isinstance(result, ndarray) and not result.ndim else result


def run_tensordot(a: Any, b: Any, axes: Any, in_c_order: bool = False) -> Done | None:
    """The usual call: plain axes, and arrays in the kernels' types. None for any other."""
    words = tensordot_words(a, b, axes, in_c_order) if type(a) is ndarray else None
    return cache.run(of_words, words, (a, b)) if words else None


def tensordot(a: Any, b: Any, axes: Any) -> Any:
    a, b, axes = np.asarray(a), np.asarray(b), hashable_axes(axes)
    if done := run_tensordot(a, b, axes):
        return _finish("dot", done)
    text = tensordot_subscripts(a.shape, b.shape, axes)
    return _product("dot", text, a, b, lambda: numpy_tensordot(a, b, axes))


def _plan_matmul(in_c_order: bool, operands: Arrays, out: None) -> Plan | None:
    a, b = operands
    if not a.ndim or not b.ndim:
        return None
    i, j = "i" * (a.ndim > 1), "j" * (b.ndim > 1)
    return plan_pair(f"...{i}k,...k{j}->...{i}{j}", operands, in_c_order)


def matmul(
    a: Any, b: Any, out: Any = None, dtype: Any = None, order: Any = "K", casting: Any = "same_kind"
) -> Any:
    a, b = np.asarray(a), np.asarray(b)
    usual = out is dtype is None and casting == "same_kind" and order in ("K", "C")
    if usual and (done := cache.run(_plan_matmul, order == "C", (a, b))):
        return _scalar_if_0d(_finish("matmul", done))
    expression = parsed(matmul_subscripts(a.shape, b.shape), (a.shape, b.shape))
    computes_in = common_dtype((a, b)) if dtype is None else np.dtype(dtype)
    casts = [(a.dtype, computes_in), (b.dtype, computes_in)]
    if isinstance(out, tuple) and len(out) == 1:
        (out,) = out
    fits = out is None or (
        type(out) is ndarray
        and out.shape == expression.shape
        and out.flags.writeable
        and not layout.overlaps_itself(out)
    )
    if fits and out is not None:
        casts.append((computes_in, out.dtype))
    why = fallback.reason(expression, computes_in)
    if why or not fits or not all(np.can_cast(source, target, casting) for source, target in casts):
        in_numpy = functools.partial(np.matmul, a, b, out=out, dtype=dtype, order=order, casting=casting)
        return _on_numpy(expression, why or "out is broadcast", in_numpy)
    axes = result_order(order, len(expression.output), (a, b))
    result = _finish("matmul", compute(str(expression), (a, b), computes_in, out, axes))
    return _scalar_if_0d(result) if out is None else out


def vecdot(a: Any, b: Any, axis: int) -> Any:
    a, b = np.asarray(a), np.asarray(b)
    text = vecdot_subscripts(a.shape, b.shape, axis)
    conjugate = a.conj() if a.dtype.kind == "c" else a
    in_numpy = functools.partial(np.vecdot, a, b, axis=axis)
    return _scalar_if_0d(_product("vecdot", text, np.asarray(conjugate), b, in_numpy))
