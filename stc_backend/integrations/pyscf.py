"""PySCF under `patch()`: `lib.einsum` and `lib.contract`, whichever engine they would have used."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

import stc_backend

from .numpy import SMALL_WORK
from .redirect import Function, Replacements

MODULE = "pyscf.lib.numpy_helper"


def _serves(subscripts: Any, operands: tuple[Any, ...]) -> bool:
    # PySCF reads HDF5 datasets, and drops the tags of its array subclass, through `np.asarray`.
    kinds = (np.ndarray, np.memmap, sys.modules["h5py"].Dataset, sys.modules[MODULE].NPArrayWithTag)
    return isinstance(subscripts, str) and len(operands) > 1 and all(type(x) in kinds for x in operands)


def _product(subscripts: str, operands: Sequence[Any]) -> Any:
    arrays = [np.asarray(x) for x in operands]
    einsum: Function = np.einsum if math.prod(x.size for x in arrays) < SMALL_WORK else stc_backend.einsum
    # C order, because PySCF adds its results up elementwise and hands them to C routines.
    return einsum(subscripts, *arrays, order="C")


def _einsum(original: Function) -> Function:
    def einsum(scripts: Any, *tensors: Any, **kwargs: Any) -> Any:
        if _serves(scripts, tensors):
            if kwargs.keys() <= {"optimize"}:
                return _product(scripts, tensors)
            if len(tensors) == 2 and kwargs.keys() <= {"alpha", "beta", "out"}:
                return sys.modules[MODULE].contract(scripts, *tensors, **kwargs)
        return original(scripts, *tensors, **kwargs)

    return einsum


def _contract(original: Function) -> Function:
    def contract(
        subscripts: Any, A: Any, B: Any, alpha: Any = 1, beta: Any = 0, out: Any = None, **kwargs: Any
    ) -> Any:
        if kwargs or not _serves(subscripts, (A, B)):
            return original(subscripts, A, B, alpha, beta, out, **kwargs)
        a, b = np.asarray(A), np.asarray(B)
        if out is None:
            result = _product(subscripts, (a, b))
            return result if alpha == 1 else result * alpha
        if type(out) is np.ndarray and out.dtype == np.result_type(a, b, alpha, beta):
            return stc_backend.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out)
        return original(subscripts, a, b, alpha, beta, out)

    return contract


REPLACEMENTS: Replacements = {"einsum": _einsum, "contract": _contract}
