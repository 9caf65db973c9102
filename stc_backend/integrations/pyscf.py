"""PySCF under `patch()`: `lib.einsum` and `lib.contract`, whichever engine they would have used, and the
matrix products behind `lib.dot`."""

import sys
from typing import Any

import numpy as np

from ..core import blas, cache, contraction, fallback, layout, plan
from ..core.plan import Plan
from ..core.subscripts import parse
from ..native.calls import Arrays, is_small
from . import numpy as patched_numpy
from .redirect import NO_GAIN, NOT_PLAIN, NOT_UNDERSTOOD, SMALL_PRODUCT, TOO_SMALL, Function, Target

MODULE = "pyscf.lib.numpy_helper"
_NUMBERS = (int, float, complex, np.float64, np.complex128)


def _as_arrays(operands: Arrays) -> Arrays | None:
    # PySCF reads HDF5 datasets, and drops the tags of its array subclass, through `np.asarray`.
    kinds = (np.ndarray, np.memmap, sys.modules["h5py"].Dataset, sys.modules[MODULE].NPArrayWithTag)
    return tuple(map(np.asarray, operands)) if all(type(x) in kinds for x in operands) else None


def _plan_product(call: Any, operands: Arrays, out: Any) -> Plan | None:
    """Takes only what all of PySCF's engines read alike: letters, an output, and no broadcasting."""
    text, scalars = call
    try:
        expression = parse(text, [x.shape for x in operands])
        dtype = contraction.common_dtype([*operands, *(kind(1) for kind in scalars)])
    except (TypeError, ValueError):
        return None
    shapes = [tuple(expression.sizes[label] for label in term) for term in expression.inputs]
    if "->" not in text or "." in text or not text.isascii() or shapes != [x.shape for x in operands]:
        return None
    if fallback.reason(expression, dtype):
        return None
    if not expression.output or not patched_numpy.steps_keep_type(
        expression, operands, contraction.common_dtype(operands)
    ):
        return None
    if out is not None and layout.overlaps_itself(out):
        return None
    # C order, because PySCF adds its results up elementwise and hands them to C routines.
    return plan.of_expression(expression, operands, dtype, out, layout.c_order(len(expression.output)))


def _product(text: Any, operands: Arrays, alpha: Any = 1, beta: Any = 0, out: Any = None) -> Any:
    if (
        type(text) is not str
        or len(operands) < 2
        or type(alpha) not in _NUMBERS
        or type(beta) not in _NUMBERS
    ):
        return NOT_UNDERSTOOD
    if (arrays := _as_arrays(operands)) is None:
        return NOT_PLAIN
    call: Any = text, (type(alpha), type(beta))
    done = cache.run(_plan_product, call, arrays, out, alpha, 0 if out is None else beta)
    return done[0] if done else NOT_UNDERSTOOD


def _einsum(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    module = sys.modules[MODULE]
    engine = getattr(module, "EINSUM_BACKEND", None)
    # Before 2.12 there is neither a choice of engine nor `contract`, and these keywords mean nothing.
    if (
        len(args) == 3
        and kwargs
        and kwargs.keys() <= {"alpha", "beta", "out"}
        and hasattr(module, "contract")
    ):
        result = _contract(original, args, kwargs)
        # PySCF's own engine hands these on to `contract`, and pytblis refuses most of them.
        refused = type(result) is str and engine == "pytblis" and kwargs.keys() != {"out"}
        return module.contract(*args, **kwargs) if refused else result
    if not args or (kwargs and (kwargs != {"optimize": True} or len(args) < 4)):
        return NOT_UNDERSTOOD
    result = _product(args[0], args[1:])
    if type(result) is str and engine == "pytblis" and len(args) == 3:
        integers = all(type(x) is np.ndarray and x.dtype.kind in "iu" for x in args[1:])
        return np.einsum(*args, order="C") if integers else result  # pytblis takes none
    return result


def _contract(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    names = ("alpha", "beta", "out")
    if not 3 <= len(args) <= 6 or not kwargs.keys() <= set(names[len(args) - 3 :]):
        return NOT_UNDERSTOOD
    return _product(args[0], args[1:3], *args[3:], **kwargs)


def _plan_dot(dtype: type, operands: Arrays, out: Any) -> Plan | None:
    arrays = operands if out is None else (*operands, out)
    if any(x.ndim != 2 or x.dtype != dtype for x in arrays) or not (out is None or out.flags.c_contiguous):
        return None
    if dtype is np.complex128 and not all(x.flags.forc for x in operands):  # zdot refuses these
        return None
    found = contraction.plan_pair("ik,kj->ij", operands, True, out)
    return found if found and blas.is_slower(found, operands[0], operands[1], blas.PYSCF_SHARE) else None


def _dot_arguments(a: Any, b: Any, alpha: Any = 1, c: Any = None, beta: Any = 0) -> Arrays:
    return a, b, alpha, c, beta


def _dot(dtype: type, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if is_small(args, SMALL_PRODUCT, True):
        return TOO_SMALL
    try:
        a, b, alpha, c, beta = _dot_arguments(*args, **kwargs)
    except TypeError:
        return NOT_UNDERSTOOD
    numbers = _NUMBERS if dtype is np.complex128 else (int, float, np.float64)
    if type(alpha) not in numbers or type(beta) not in numbers or alpha == 0:  # then BLAS reads no operand
        return NOT_UNDERSTOOD
    done = cache.run(_plan_dot, dtype, (a, b), c, alpha, 0 if c is None else beta)
    return done[0] if done else NO_GAIN


_KNOWN = (2, 6), (2, 15)
TARGETS = [
    Target(MODULE, "einsum", _einsum, _KNOWN),
    Target(MODULE, "contract", _contract, _KNOWN, ("out", 5)),
    Target(MODULE, "ddot", lambda _, args, kwargs: _dot(np.float64, args, kwargs), _KNOWN, ("c", 3)),
    Target(MODULE, "zdot", lambda _, args, kwargs: _dot(np.complex128, args, kwargs), _KNOWN, ("c", 3)),
]
