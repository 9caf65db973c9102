"""`einsum` and `contract` on NumPy's arrays: NumPy's argument rules around a plan."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from ..native.calls import Arrays
from . import cache, fallback, flags, forms, layout, path, plan
from .forms import Order
from .plan import Done, Plan
from .subscripts import SUBLIST_LABELS, Expression, parsed, summing_ellipsis

MOST_TERMS = 2**32  # NumPy's plain loops take about ten seconds for these


def common_dtype(operands: Sequence[Any]) -> np.dtype:
    return np.result_type(*operands).newbyteorder("=")


def _check_out(out: Any, expression: Expression, broadcasts: bool) -> None:
    if not isinstance(out, ndarray):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    shape = expression.shape
    if out.ndim != len(shape) or any(
        x != y and not (broadcasts and y == 1) for x, y in zip(out.shape, shape, strict=True)
    ):
        raise ValueError(f"out has shape {out.shape}, but the result {expression.output!r} has shape {shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def result_order(order: Any, rank: int, operands: Sequence[ndarray]) -> Order:
    """The order of axes that `order` asks for, or None if it leaves us the choice."""
    if isinstance(order, bytes):
        order = order.decode()
    if not isinstance(order, str | None):
        raise TypeError(f"order must be a string, not {type(order).__name__}")
    letter = "K" if order is None else order.upper()
    if letter not in ("C", "F", "A", "K"):
        raise ValueError(f"order must be one of 'C', 'F', 'A' or 'K', not {order!r}")
    if letter == "K":
        return None
    fortran = letter == "F" or (letter == "A" and all(x.flags.f_contiguous for x in operands))
    return tuple(range(rank)) if fortran else layout.c_order(rank)


def _why_numpy(expression: Expression, operands: Arrays, dtype: np.dtype, out: Any, casting: Any) -> str:
    casts = [(x.dtype, dtype) for x in operands]
    if out is not None:
        casts += [(out.dtype, dtype), (dtype, out.dtype)]
        if out.shape != expression.shape or layout.overlaps_itself(out):
            return "out is broadcast"
    if not all(np.can_cast(source, target, casting) for source, target in dict.fromkeys(casts)):
        return "a cast is not allowed"  # and NumPy says which
    return fallback.reason(expression, dtype)


def checked(call: Any, operands: Arrays, out: Any) -> tuple[Expression, np.dtype, Order, str]:
    """An einsum call's expression, the type that it computes in, its order, and why it goes to NumPy."""
    text, dtype, order, casting, optimize = call
    shapes = tuple([x.shape for x in operands])
    if optimize and "..." in text:
        text = summing_ellipsis(text, shapes)
    expression = parsed(text, shapes)
    if out is not None:
        _check_out(out, expression, broadcasts=True)
    dtypes = {x.dtype for x in operands} | ({out.dtype} if out is not None else set())
    dtype = common_dtype(list(dtypes)) if dtype is None else np.dtype(dtype)
    order = result_order(order, len(expression.output), operands)
    return expression, dtype, order, _why_numpy(expression, operands, dtype, out, casting)


def _is_readable(operand: ndarray, dtype: np.dtype) -> bool:
    """Whether C converts it. NumPy takes the rest, and warns of an imaginary part that it drops."""
    char = operand.dtype.char
    return char in "?bBhHiIlLqQefd" or (char in "FD" and dtype.kind == "c")


def _fits(operands: Arrays, out: Any, dtype: np.dtype) -> bool:
    writable = out is None or (out.dtype == dtype and out.flags.aligned and not layout.overlaps_itself(out))
    return writable and all(_is_readable(x, dtype) for x in operands)


def plan_pair(text: str, operands: Arrays, in_c_order: bool = False, out: Any = None) -> Plan | None:
    """The quick way to plan the usual call: two operands in the kernels' types, with nothing to sum alone."""
    form = len(operands) == 2 and forms.of_plain_pair(text, operands[0].ndim, operands[1].ndim, in_c_order)
    return plan.of_form(form, operands, out) if form else None


def plan_einsum(call: Any, operands: Arrays, out: Any) -> Plan | None:
    text, dtype, order, casting, optimize = call
    usual = (
        out is dtype is None and casting == "safe" and order in ("K", "C") and optimize in (None, True, False)
    )
    if usual and (quick := plan_pair(text, operands, order == "C")):
        return quick
    expression, dtype, order, why = checked(call, operands, out)
    if why or not _fits(operands, out, dtype):
        return None
    return plan.of_expression(expression, operands, dtype, out, order, optimize)


def _plan_product(call: Any, operands: Arrays, out: Any) -> Plan | None:
    text, dtype, order, optimize = call
    if not _fits(operands, out, dtype):
        return None
    return plan.of_expression(
        parsed(text, tuple([x.shape for x in operands])), operands, dtype, out, order, optimize
    )


def compute(
    text: str,
    operands: Arrays,
    dtype: np.dtype,
    out: Any = None,
    order: Order = None,
    optimize: Any = True,
    alpha: complex = 1,
    beta: complex = 0,
) -> Done:
    """A checked contraction on the kernels, whatever must be copied for that."""
    operands = tuple([x if _is_readable(x, dtype) else x.astype(dtype) for x in operands])
    call = text, dtype, order, optimize
    target = None if out is None else np.asarray(out)
    done = cache.run(_plan_product, call, operands, target, alpha, beta)
    if done is None and out is not None:
        done = cache.run(_plan_product, call, operands, None, alpha, 0)
        if done is not None:
            _update(out, done[0], beta)
    if done is None:
        raise ValueError(f"the result of {text!r} has more axes than an array can have")
    return done if out is None else (out, done[1])


def _update(out: ndarray, product: Any, beta: Any) -> None:
    np.copyto(out, product if beta == 0 else product + beta * np.asarray(out), casting="unsafe")


def hashable(optimize: Any) -> Any:
    """`optimize`, with tuples in place of lists."""
    if isinstance(optimize, str | int | None) or callable(optimize):
        return optimize
    if path.limits_memory(optimize):
        return tuple(optimize)
    try:
        hash(optimize)
    except TypeError:
        return (*["einsum_path"] * path.is_numpys(optimize), *path.normalise(optimize))
    return optimize if isinstance(optimize, tuple) else path.normalise(optimize)


def _on_numpy(call: Any, operands: Arrays, out: Any, why: str) -> Any:
    expression, dtype, _, _ = checked(call, operands, out)
    text, given_dtype, order, casting, optimize = call
    kwargs = {name: value for name, value in (("out", out), ("dtype", given_dtype)) if value is not None}
    kwargs |= {"order": order, "casting": casting}
    if len(expression.sizes) > len(SUBLIST_LABELS) and text.isascii():  # an ellipsis of many axes
        return fallback.c_einsum(text, *operands, **kwargs)
    return fallback.einsum(expression, operands, dtype, why, optimize, **kwargs)


def _with_flags(result: ndarray, raised: int, call: Any, operands: Arrays, out: Any) -> Any:
    """As in NumPy, only a call with a path heeds `np.errstate`. One without must not suffer from ours."""
    if call[-1]:
        flags.report("einsum", result, raised)
    elif flags.path_lost_range(result, raised, operands):
        expression = checked(call, operands, out)[0]
        feasible = len(expression.sizes) <= len(SUBLIST_LABELS) and len(operands) < 32
        apart = out is None or not any(np.may_share_memory(out, x) for x in operands)
        if feasible and apart and (call[-1] is False or math.prod(expression.sizes.values()) <= MOST_TERMS):
            return _on_numpy(call, operands, out, "an intermediate left the range of its type")
        warnings.warn(
            "an intermediate of this einsum overflowed or underflowed", RuntimeWarning, stacklevel=4
        )
    return result


def einsum(
    text: str,
    *operands: Any,
    out: Any = None,
    dtype: Any = None,
    order: Any = "K",
    casting: Any = "safe",
    optimize: Any = None,
) -> Any:
    call = text, dtype if dtype is None else np.dtype(dtype), order, casting, hashable(optimize)
    inputs = tuple(map(np.asarray, operands))
    done = (
        cache.run(plan_einsum, call, inputs, out)
        if isinstance(order, str) and isinstance(casting, str)
        else None
    )
    if done is None:
        expression, dtype, order, why = checked(call, inputs, out)
        if why:
            return _on_numpy(call, inputs, out, why)
        done = compute(str(expression), inputs, dtype, out, order, call[-1])
    return finish(done, call, inputs, out)


def finish(done: Done, call: Any, operands: Arrays, out: Any) -> Any:
    result, raised = done
    if raised:
        result = _with_flags(result, raised, call, operands, out)
    return result if result.ndim or out is not None else result[()]


def _checked_contract(
    text: str, operands: Arrays, out: Any, scalars: Sequence[Any]
) -> tuple[Expression, np.dtype]:
    expression = parsed(text, (operands[0].shape, operands[1].shape))
    dtype = common_dtype([*operands, *scalars])
    if out is not None:
        _check_out(out, expression, broadcasts=False)
        if not np.can_cast(dtype, out.dtype):
            raise TypeError(f"cannot cast the result from {dtype} to out's {out.dtype} under the rule 'safe'")
        dtype = common_dtype([out.dtype])
    return expression, dtype


def _plan_contract(call: Any, operands: Arrays, out: Any) -> Plan | None:
    text, kinds = call
    expression, dtype = _checked_contract(text, operands, out, [kind(1) for kind in kinds])
    if fallback.reason(expression, dtype) or not _fits(operands, out, dtype):
        return None
    return plan.of_expression(expression, operands, dtype, out)


def contract(text: str, a: Any, b: Any, alpha: Any = 1, beta: Any = 0, out: Any = None) -> Any:
    """`alpha` and `beta` are Python numbers, which promote an array's kind but not its precision."""
    inputs = np.asarray(a), np.asarray(b)
    scalars = [x for x, plain in ((alpha, 1), (beta, 0)) if x != plain]
    if done := cache.run(_plan_contract, (text, tuple(map(type, scalars))), inputs, out, alpha, beta):
        return done[0]
    expression, dtype = _checked_contract(text, inputs, out, scalars)
    why = fallback.reason(expression, dtype)
    if not why:
        return compute(text, inputs, dtype, out, alpha=alpha, beta=beta)[0]
    product = np.asarray(fallback.einsum(expression, inputs, dtype, why, None, dtype=dtype), dtype)
    if alpha != 1:
        product *= alpha
    if out is None:
        return product
    _update(out, product, beta)
    return out
