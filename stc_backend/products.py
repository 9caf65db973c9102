"""The public `tensordot`, `transpose`, `matmul` and `vecdot`, as NumPy and the array API define them."""

from typing import Any

import numpy as np
from numpy import ndarray

from .arrays import library_of
from .core import flags, products
from .core.products import run_tensordot


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """Sum products over pairs of axes, as `numpy.tensordot` does.

    The result has the dense layout that is fastest to write, which need not be C order.

    Examples:
        >>> import numpy as np, stc
        >>> stc.tensordot(np.ones((2, 3, 4)), np.ones((4, 3)), axes=((1, 2), (1, 0)))
        array([12., 12.])
    """
    done = run_tensordot(a, b, axes)
    if done is None:
        return (library_of((a, b)) or products).tensordot(a, b, axes)
    result, raised = done
    if raised:
        flags.report("dot", result, raised)
    return result


def transpose(a: Any, axes: Any = None) -> Any:
    """Permute an array's axes, as `numpy.transpose` does. The result is a view."""
    if type(a) is ndarray:
        return a.transpose(axes)
    return (library_of((a,)) or np).transpose(a, axes)


def matmul(
    x1: Any, x2: Any, /, out: Any = None, *, dtype: Any = None, order: Any = "K", casting: Any = "same_kind"
) -> Any:
    """The matrix product over the last two axes, with the others broadcast, as `numpy.matmul` has it."""
    library = library_of((x1, x2) if out is None or isinstance(out, tuple) else (x1, x2, out))
    if library is None:
        return products.matmul(x1, x2, out, dtype, order, casting)
    if out is dtype is None and order == "K" and casting == "same_kind":
        return library.matmul(x1, x2)
    return library.matmul(x1, x2, out=out, dtype=dtype, order=order, casting=casting)


def vecdot(x1: Any, x2: Any, /, *, axis: int = -1) -> Any:
    """The dot product of `conj(x1)` and `x2` along `axis`, with the other axes broadcast."""
    return (library_of((x1, x2)) or products).vecdot(x1, x2, axis)
