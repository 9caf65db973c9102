"""The public `einsum` and `contract`: NumPy's argument rules around a plan."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from . import arrays, fallback, path, settings, shortcut
from .layout import Layout, allocate, dense, layout_of
from .plan import parsed, plan_for
from .subscripts import SUBLIST_LABELS, Expression, split_arguments, summing_ellipsis


def foreign_library(operands: Sequence[Any], out: Any = None) -> Any:
    """What serves these operands, or None if they are NumPy's own."""
    everything = operands if out is None else (*operands, out)
    return None if all(type(x) is ndarray for x in everything) else arrays.library_of(everything)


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


def _ordered_layout(
    order: Any, expression: Expression, operands: Sequence[ndarray], dtype: np.dtype
) -> Layout | None:
    """The layout that `order` asks for, or None if it leaves us the choice."""
    if isinstance(order, bytes):
        order = order.decode()
    if not isinstance(order, str | None):
        raise TypeError(f"order must be a string, not {type(order).__name__}")
    letter = "K" if order is None else order.upper()
    if letter not in ("C", "F", "A", "K"):
        raise ValueError(f"order must be one of 'C', 'F', 'A' or 'K', not {order!r}")
    if letter == "K":
        return None
    axes = range(len(expression.output))
    fortran = letter == "F" or (letter == "A" and all(x.flags.f_contiguous for x in operands))
    return dense(expression.shape, dtype, axes if fortran else reversed(axes))


def _is_writable_in_place(out: ndarray, operands: Sequence[ndarray], dtype: np.dtype) -> bool:
    usable = out.dtype == dtype and out.flags.aligned and not layout_of(out).overlaps_itself
    return usable and not any(np.may_share_memory(np.asarray(out), x) for x in operands)


def compute(
    text: str,
    operands: Sequence[ndarray],
    dtype: np.dtype,
    layout: Layout | None = None,
    optimize: Any = "auto",
    alpha: complex = 1,
    remember_as: Hashable = None,
) -> ndarray:
    """A new array that holds the contraction, from the kernels."""
    plan = plan_for(text, tuple(map(layout_of, operands)), dtype, layout, optimize, settings.active())
    result = allocate(plan.result)
    plan.run(operands, result, alpha)
    if remember_as is not None:
        shortcut.remember(remember_as, operands[0], operands[-1], plan)
    return result


def _compute_into(
    out: ndarray,
    text: str,
    operands: Sequence[ndarray],
    dtype: np.dtype,
    optimize: Any,
    alpha: complex,
    beta: complex,
) -> None:
    if _is_writable_in_place(out, operands, dtype):
        plan = plan_for(
            text, tuple(map(layout_of, operands)), dtype, layout_of(out), optimize, settings.active()
        )
        plan.run(operands, out, alpha, beta)
    else:
        _update(out, compute(text, operands, dtype, None, optimize, alpha), beta)


def _update(out: ndarray, product: Any, beta: Any) -> None:
    np.copyto(out, product if beta == 0 else product + beta * np.asarray(out), casting="unsafe")


def _why_numpy(
    expression: Expression,
    operands: Sequence[ndarray],
    dtype: np.dtype,
    out: Any,
    casting: Any,
    optimize: Any,
) -> str:
    if path.limits_memory(optimize):
        return "the path limits the size of intermediates"
    casts = [(x.dtype, dtype) for x in operands]
    if out is not None:
        casts += [(out.dtype, dtype), (dtype, out.dtype)]
        if out.shape != expression.shape or layout_of(out).overlaps_itself:
            return "out is broadcast"
    if not all(np.can_cast(source, target, casting) for source, target in casts):
        return "a cast is not allowed"  # and NumPy says which
    return fallback.reason(expression, dtype)


def einsum(
    *operands: Any,
    out: Any = None,
    dtype: Any = None,
    order: Any = "K",
    casting: Any = "safe",
    optimize: Any = None,
) -> Any:
    """Evaluate Einstein's summation convention, as `numpy.einsum` does, in either of its call forms.

    Labels may also be any non-ASCII characters. opt_einsum plans the path unless `optimize` gives one.
    Under `order="K"`, a new result has the dense layout that is fastest to write.

    Examples:
        >>> import numpy as np, stc
        >>> stc.einsum("ij,jk->ik", np.ones((2, 3)), np.ones((3, 2)))
        array([[3., 3.],
               [3., 3.]])
    """
    call = None
    if 2 <= len(operands) <= 3 and out is dtype is optimize is None and order == "K" and casting == "safe":
        text, a, b = operands[0], operands[1], operands[-1]
        if type(a) is ndarray and type(b) is ndarray and type(text) is str:
            call = text, len(operands)
            result = shortcut.attempt(call, a, b)
            if result is not None:
                return result if result.ndim else result[()]

    text, given = split_arguments(operands)
    kwargs = {name: value for name, value in (("out", out), ("dtype", dtype)) if value is not None}
    kwargs |= {
        name: value
        for name, value, usual in (("order", order, "K"), ("casting", casting, "safe"))
        if value != usual
    }
    if library := foreign_library(given, out):
        return library.einsum(text, *given, **kwargs, **({} if optimize is None else {"optimize": optimize}))

    inputs = [np.asarray(x) for x in given]
    shapes = tuple([x.shape for x in inputs])
    if optimize and "..." in text:
        text = summing_ellipsis(text, shapes)
    expression = parsed(text, shapes)
    if out is not None:
        _check_out(out, expression, broadcasts=True)
    dtype = (
        common_dtype(inputs if out is None else [*inputs, out.dtype]) if dtype is None else np.dtype(dtype)
    )
    layout = _ordered_layout(order, expression, inputs, dtype)
    if why := _why_numpy(expression, inputs, dtype, out, casting, optimize):
        if len(expression.sizes) > len(SUBLIST_LABELS) and text.isascii():  # an ellipsis of many axes
            return fallback.c_einsum(text, *inputs, **kwargs)
        return fallback.einsum(expression, inputs, dtype, why, optimize, **kwargs)
    if out is not None:
        _compute_into(out, text, inputs, dtype, path.normalise(optimize), 1, 0)
        return out
    result = compute(text, inputs, dtype, layout, path.normalise(optimize), remember_as=call)
    return result if result.ndim else result[()]


def contract(subscripts: str, a: Any, b: Any, *, alpha: Any = 1, beta: Any = 0, out: Any = None) -> Any:
    """Compute `out = alpha * einsum(subscripts, a, b) + beta * out` in place, and return `out`.

    With `beta=0`, `out` is never read, and may be left out.

    Examples:
        >>> import numpy as np, stc
        >>> stc.contract("ij,j->i", np.ones((2, 3)), np.ones(3), alpha=2, beta=1, out=np.ones(2))
        array([7., 7.])
    """
    if not isinstance(subscripts, str):
        raise TypeError(f"subscripts must be a string, not {type(subscripts).__name__}")
    alpha, beta = _scalar("alpha", alpha), _scalar("beta", beta)
    if out is None and beta != 0:
        raise ValueError("a beta other than 0 needs an out")
    if library := foreign_library((a, b), out):
        return library.contract(subscripts, a, b, alpha, beta, out)

    inputs = [np.asarray(a), np.asarray(b)]
    expression = parsed(subscripts, (inputs[0].shape, inputs[1].shape))
    dtype = common_dtype([*inputs, *(x for x, plain in ((alpha, 1), (beta, 0)) if x != plain)])
    if out is not None:
        _check_out(out, expression, broadcasts=False)
        if not np.can_cast(dtype, out.dtype):
            raise TypeError(f"cannot cast the result from {dtype} to out's {out.dtype} under the rule 'safe'")
        dtype = common_dtype([out.dtype])
    if why := fallback.reason(expression, dtype):
        product = np.asarray(fallback.einsum(expression, inputs, dtype, why, None, dtype=dtype), dtype)
        if alpha != 1:
            product *= alpha
        if out is None:
            return product
        _update(out, product, beta)
    elif out is None:
        return compute(subscripts, inputs, dtype, alpha=alpha)
    else:
        _compute_into(out, subscripts, inputs, dtype, "auto", alpha, beta)
    return out


def _scalar(name: str, value: Any) -> Any:
    """A Python number, which promotes an array's kind but not its precision."""
    if isinstance(value, np.generic | ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    return value.real if value.imag == 0 and isinstance(value, complex) else value
