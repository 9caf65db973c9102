"""NumPy's `einsum`, `tensordot`, `dot`, `inner` and `matmul` under `patch()`.

NumPy stays the judge of each call. An einsum first runs in miniature, which shows whether NumPy accepts the
arguments, and the dtype and layout that it would return. NumPy also makes every call in which a
floating-point flag rises that matters, so each error and warning is its own.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from ..core import blas, cache, contraction, fallback, flags, layout, path, plan, products
from ..core.plan import Done, Plan
from ..core.subscripts import Expression, parse, split_arguments, tensordot_subscripts
from ..native.calls import TYPES, Arrays, is_small, tensordot_words
from .redirect import (
    CANNOT_WRITE,
    NO_GAIN,
    NO_MEMORY,
    NOT_PLAIN,
    NOT_UNDERSTOOD,
    RAISED_FLAGS,
    SMALL_PRODUCT,
    TOO_SMALL,
    Function,
    Target,
)

SMALL_WORK = 2**17  # multiplications; on fewer, there is too little to gain to repay an einsum's miniature
SMALL_TENSORDOT = 2**10  # the product of the sizes; NumPy's own spends microseconds in Python
_SCALARS = (int, float, complex, np.number)
_PLAIN = (ndarray, np.memmap)
_WARNS_OF_STACKED_DOT = tuple(map(int, np.__version__.split(".")[:2])) >= (2, 6)


def _miniatures(
    expression: Expression, operands: Sequence[ndarray], in_steps: bool, most: int
) -> Iterator[ndarray]:
    """Small slices. They keep the operands' strides, from which NumPy takes its layout."""
    if in_steps and most > 1:  # NumPy sorts an intermediate's axes by length, so the lengths keep their order
        ranked = sorted({*expression.sizes.values(), 1})
        lengths = {label: ranked.index(n) + 1 for label, n in expression.sizes.items()}
    else:  # empty sums leave nothing to compute, even on many short axes
        lengths = {label: most * (label in expression.output) for label in expression.sizes}
    for term, x in zip(expression.inputs, operands, strict=True):
        index: Any = [slice(1 if n == 1 else lengths[label]) for label, n in zip(term, x.shape, strict=True)]
        yield x[*index, ...]


def steps_keep_type(expression: Expression, operands: Sequence[ndarray], dtype: np.dtype) -> bool:
    """Along a path, NumPy computes each step in its own operands' type, where masks add up as `or`, small
    integers wrap, and single precision rounds. stc computes all steps in the result's."""
    if dtype in TYPES and all(
        x.dtype.kind in "fc" and np.finfo(x.dtype).bits == np.finfo(dtype).bits for x in operands
    ):
        return True
    if len(operands) != 2 or contraction.common_dtype(operands) != dtype:
        return False
    # A label that one operand lacks or broadcasts is summed in the other alone.
    lengths = [
        dict(zip(term, x.shape, strict=True)) for term, x in zip(expression.inputs, operands, strict=True)
    ]
    return all(lengths[0].get(x) == lengths[1].get(x) for x in expression.sizes if x not in expression.output)


def _plan_einsum(call: Any, operands: Arrays, out: Any) -> Plan | None:
    original, subscripts, optimize, kwargs = call[0], call[1], call[3], dict(call[4])
    expression = parse(subscripts, [x.shape for x in operands])
    if math.prod(expression.sizes.values()) < SMALL_WORK or fallback.reason(expression, np.dtype(float)):
        return None
    if kwargs.get("order", "K") not in ("K", "C", "F") or any(
        x.dtype.char not in "?bBhHiIlLqQefdFD" for x in operands
    ):
        return None
    if optimize is not False:  # the path depends on the sizes, and the layout on the path
        given = list(optimize) if optimize and call[2] is list else optimize
        optimize = np.einsum_path(subscripts, *operands, optimize=given)[0]
    in_steps = optimize is not False and len(operands) > 2
    with np.errstate(all="ignore"):
        small = _miniatures(expression, operands, in_steps, 2 if out is None else 1)
        sample = original(subscripts, *small, optimize=optimize, **kwargs)
    dtype = sample.dtype
    if dtype not in TYPES or not all(np.can_cast(x.dtype, dtype, "same_kind") for x in operands):
        return None
    if optimize is not False and not steps_keep_type(expression, operands, dtype):
        return None
    if out is not None and layout.overlaps_itself(out):
        return None
    if optimize is not False:
        optimize = (tuple(range(len(operands))),) if path.limits_memory(call[3]) else path.normalise(optimize)
    found = plan.of_expression(
        expression, operands, dtype, out, layout.fastest_first(np.asarray(sample)), optimize
    )
    if found:
        found.is_scalar = not isinstance(sample, ndarray) and out is None
    return found


def _or_none(planner: cache.Planner) -> cache.Planner:
    """Whatever is wrong with a call, the original says it again in its own words."""

    def attempt(call: Any, operands: Arrays, out: Any) -> Plan | None:
        try:
            return planner(call, operands, out)
        except Exception:
            return None

    return attempt


_try_einsum = _or_none(_plan_einsum)


def _einsum(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if is_small(args, SMALL_WORK, False) or len(args) < 2:
        return TOO_SMALL
    operands: Any = args[1:]
    optimize: Any = False
    rest: Any = ()
    subscripts, out = args[0], None
    try:
        if type(subscripts) is not str:
            if not all(
                type(sublist) in (list, tuple) for sublist in (*args[1::2], *args[len(args) // 2 * 2 :])
            ):
                return NOT_UNDERSTOOD
            subscripts, operands = split_arguments(args)
        kind: type = bool
        if kwargs:
            others = dict(kwargs)
            out, optimize = others.pop("out", None), others.pop("optimize", False)
            kind, rest = type(optimize), tuple(others.items())
            if kind not in (bool, str, tuple, list):
                return NOT_UNDERSTOOD
            optimize = tuple(optimize) if kind is list else optimize
            hash((optimize, rest))
    except (TypeError, ValueError):
        return NOT_UNDERSTOOD
    call = original, subscripts, kind, optimize, rest
    found = cache.find(_try_einsum, call, operands, out)
    if found is None:
        if all(type(x) is ndarray for x in operands):
            return NOT_UNDERSTOOD
        if not all(type(x) in _PLAIN or isinstance(x, _SCALARS) for x in operands):
            return NOT_PLAIN
        return _einsum(original, (subscripts, *map(np.asarray, operands)), kwargs)
    done = cache.run(_try_einsum, call, operands, out)
    if done is None:
        return CANNOT_WRITE
    result, raised = done
    if optimize is not False:
        if raised and flags.wanted(raised):
            return RAISED_FLAGS
    # Summing before multiplying can turn a NaN into an Inf, with no flag.
    elif found.form.link_count > 1 and (
        flags.path_lost_range(result, raised, operands) or flags.has_inf(result)
    ):
        return RAISED_FLAGS
    return result[()] if found.is_scalar else result


def result_of(done: Done | None, why_not: str = NOT_UNDERSTOOD) -> Any:
    if done is None:
        return why_not
    return RAISED_FLAGS if done[1] and flags.wanted(done[1]) else done[0]


def _tensordot(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if is_small(args, SMALL_TENSORDOT, False) and len(args) > 1:
        return TOO_SMALL
    try:
        a, b, axes = _tensordot_arguments(*args, **kwargs)
        if type(a) not in _PLAIN or type(b) not in _PLAIN:
            return NOT_PLAIN
        a, b = np.asarray(a), np.asarray(b)
        if done := products.run_tensordot(a, b, axes, in_c_order=True):
            return result_of(done)
        # One operand in another type is converted, as NumPy would.
        dtype = contraction.common_dtype((a, b))
        if (
            dtype not in TYPES
            or not tensordot_words(a, b, axes, True)
            or not a.size
            or not b.size
            or a.ndim * b.ndim == 0
        ):
            return NOT_UNDERSTOOD
        text = tensordot_subscripts(a.shape, b.shape, axes)
        return result_of(
            contraction.compute(text, (a, b), dtype, order=layout.c_order(len(text.split("->")[1])))
        )
    except (TypeError, ValueError):
        return NOT_UNDERSTOOD
    except MemoryError:
        return NO_MEMORY


def _tensordot_arguments(a: Any, b: Any, axes: Any = 2) -> tuple[Any, Any, Any]:
    return a, b, axes


def _plan_dot(summed: int, operands: Arrays, out: Any) -> Plan | None:
    """`summed` is b's axis. Past two axes NumPy takes one entry at a time, and stc always gains."""
    a, b = operands
    if min(a.ndim, b.ndim) == 0 or a.ndim + b.ndim == 2 or not (out is None or out.flags.c_contiguous):
        return None
    if _WARNS_OF_STACKED_DOT and summed == -2 and a.ndim >= 2 and b.ndim > 2:
        return None  # deprecated, which the original says
    words = tensordot_words(a, b, (-1, max(summed, -b.ndim)), True)
    found = plan.of_words(words, operands, out) if words else None
    return found if found and (max(a.ndim, b.ndim) > 2 or blas.is_slower(found, a, b)) else None


_try_dot = _or_none(_plan_dot)


def _run_product(planner: cache.Planner, call: Any, operands: Arrays, out: Any) -> Any:
    if done := cache.run(planner, call, operands, out):
        return result_of(done)
    return CANNOT_WRITE if cache.find(planner, call, operands, out) else NO_GAIN


def _dot(summed: int, original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if is_small(args, SMALL_PRODUCT, True):
        return TOO_SMALL
    takes_out = summed == -2
    if len(args) < 2 or len(args) + len(kwargs) > 2 + takes_out or (kwargs and "out" not in kwargs):
        return NOT_UNDERSTOOD
    return _run_product(_try_dot, summed, args[:2], args[2] if args[2:] else kwargs.get("out"))


def _plan_matmul(call: None, operands: Arrays, out: Any) -> Plan | None:
    found = None if layout.overlaps_itself(out) else contraction.plan_pair("bik,bkj->bij", operands, out=out)
    return found if found and blas.is_slower(found, *operands) else None


def _matmul(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    return _run_product(_plan_matmul, None, args, kwargs["out"])


_KNOWN = (2, 0), (2, 6)
TARGETS = [
    Target("numpy", "einsum", _einsum, _KNOWN, small=lambda: (SMALL_WORK, False)),
    Target("numpy", "tensordot", _tensordot, _KNOWN, small=lambda: (SMALL_TENSORDOT, False)),
    Target("numpy", "dot", functools.partial(_dot, -2), _KNOWN, ("out", 2), lambda: (SMALL_PRODUCT, True)),
    Target("numpy", "inner", functools.partial(_dot, -1), _KNOWN, small=lambda: (SMALL_PRODUCT, True)),
    Target("numpy", "matmul", _matmul, _KNOWN),
]
