"""`tensordot`, `transpose`, `matmul` and `vecdot`, as NumPy and the array API standard define them."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy import tensordot as numpy_tensordot

from . import fallback, shortcut
from .einsum import common_dtype, compute, foreign_library
from .plan import CACHED_PLANS, parsed
from .step import observers
from .subscripts import hashable_axes, matmul_subscripts, tensordot_subscripts, vecdot_subscripts

_cached_tensordot_subscripts = functools.lru_cache(CACHED_PLANS)(tensordot_subscripts)


def _product(text: str, a: ndarray, b: ndarray, in_numpy: Callable[[], Any], call: Hashable = None) -> Any:
    expression, dtype = parsed(text, (a.shape, b.shape)), common_dtype((a, b))
    why = fallback.reason(expression, dtype)
    if not why:
        return compute(text, (a, b), dtype, remember_as=call)
    start, result = time.perf_counter(), in_numpy()
    for observer in observers:
        observer(fallback.report(expression, why), time.perf_counter() - start)
    return result


def _scalar_if_0d(result: Any) -> Any:
    return result[()] if isinstance(result, ndarray) and not result.ndim else result


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """Sum products over pairs of axes, as `numpy.tensordot` does.

    The result has the dense layout that is fastest to write, which need not be C order.

    Examples:
        >>> import numpy as np, stc
        >>> stc.tensordot(np.ones((2, 3, 4)), np.ones((4, 3)), axes=((1, 2), (1, 0)))
        array([12., 12.])
    """
    if type(a) is not ndarray or type(b) is not ndarray:
        if library := foreign_library((a, b)):
            return library.tensordot(a, b, axes)
        a, b = np.asarray(a), np.asarray(b)
    call: Hashable = ("tensordot", axes)
    try:
        result = shortcut.attempt(call, a, b)
    except TypeError:  # lists of axes cannot be looked up
        return tensordot(a, b, hashable_axes(axes))
    if result is not None:
        return result
    text = _cached_tensordot_subscripts(a.shape, b.shape, axes)
    return _product(text, a, b, lambda: numpy_tensordot(a, b, axes), call)


def transpose(a: Any, axes: Any = None) -> Any:
    """Permute an array's axes, as `numpy.transpose` does. The result is a view."""
    if type(a) is ndarray:
        return a.transpose(axes)
    library = foreign_library((a,))
    return library.transpose(a, axes) if library else np.transpose(a, axes)


def matmul(x1: Any, x2: Any, /) -> Any:
    """The matrix product over the last two axes, with the others broadcast."""
    if library := foreign_library((x1, x2)):
        return library.matmul(x1, x2)
    a, b = np.asarray(x1), np.asarray(x2)
    result = shortcut.attempt(("matmul",), a, b)
    if result is None:
        result = _product(matmul_subscripts(a.shape, b.shape), a, b, lambda: np.matmul(a, b), ("matmul",))
    return _scalar_if_0d(result)


def vecdot(x1: Any, x2: Any, /, *, axis: int = -1) -> Any:
    """The dot product of `conj(x1)` and `x2` along `axis`, with the other axes broadcast."""
    if library := foreign_library((x1, x2)):
        return library.vecdot(x1, x2, axis)
    a, b = np.asarray(x1), np.asarray(x2)
    text = vecdot_subscripts(a.shape, b.shape, axis)
    conjugate = a.conj() if a.dtype.kind == "c" else a
    return _scalar_if_0d(_product(text, conjugate, b, functools.partial(np.vecdot, a, b, axis=axis)))
