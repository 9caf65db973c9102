"""The public `einsum` and `contract`: argument rules, then dispatch on whose arrays they are."""

import numbers
from typing import Any

import numpy as np
from numpy import ndarray

from .arrays import library_of, refuse
from .core import cache, contraction
from .core.contraction import finish, plan_einsum
from .core.subscripts import split_arguments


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
    Unless it does, intermediates are made in slices of 1 MiB. Under `order="K"`, a new result has the dense
    layout that is fastest to write.

    Examples:
        >>> import numpy as np, stc
        >>> stc.einsum("ij,jk->ik", np.ones((2, 3)), np.ones((3, 2)))
        array([[3., 3.],
               [3., 3.]])
    """
    usual = dtype is optimize is None and order == "K" and casting == "safe"
    if usual and len(operands) > 1 and type(operands[1]) is ndarray and type(operands[0]) is str:
        call, given = (operands[0], None, "K", "safe", None), operands[1:]
        if done := cache.run(plan_einsum, call, given, out):
            return finish(done, call, given, out)

    try:
        text, arrays = split_arguments(operands)
    except Exception as error:
        refuse((*operands, out), error)
    library = library_of(arrays if out is None else (*arrays, out))
    if library is None:
        return contraction.einsum(
            text, *arrays, out=out, dtype=dtype, order=order, casting=casting, optimize=optimize
        )
    keywords = {"out": out, "dtype": dtype, "optimize": optimize}
    kwargs = {name: value for name, value in keywords.items() if value is not None}
    kwargs |= {"order": order} if order != "K" else {}
    kwargs |= {"casting": casting} if casting != "safe" else {}
    return library.einsum(text, *arrays, **kwargs)


def contract(subscripts: str, a: Any, b: Any, *, alpha: Any = 1, beta: Any = 0, out: Any = None) -> Any:
    """Compute `out = alpha * einsum(subscripts, a, b) + beta * out` in place, and return `out`.

    With `beta=0`, `out` is never read, and may be left out.

    Examples:
        >>> import numpy as np, stc
        >>> stc.contract("ij,j->i", np.ones((2, 3)), np.ones(3), alpha=2, beta=1, out=np.ones(2))
        array([7., 7.])
    """
    try:
        if not isinstance(subscripts, str):
            raise TypeError(f"subscripts must be a string, not {type(subscripts).__name__}")
        alpha, beta = _scalar("alpha", alpha), _scalar("beta", beta)
        if out is None and beta != 0:
            raise ValueError("a beta other than 0 needs an out")
    except Exception as error:
        refuse((a, b, out), error)
    library = library_of((a, b) if out is None else (a, b, out)) or contraction
    return library.contract(subscripts, a, b, alpha, beta, out)


def _scalar(name: str, value: Any) -> Any:
    """A Python number, which promotes an array's kind but not its precision."""
    if type(value) in (int, float):
        return value
    if isinstance(value, np.generic | ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    return value.real if value.imag == 0 and isinstance(value, complex) else value
