"""SciPy's sparse arrays, which `np.asarray` would wrap as one object. They multiply themselves."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from .standard import Library


def _array(x: Any) -> Any:
    # COO arrays alone have any number of axes. A sparse matrix has two, and its `*` is `@`.
    return scipy.sparse.coo_array(x) if scipy.sparse.issparse(x) else x


def _diagonal(*_: Any) -> Any:
    raise ValueError("with SciPy's sparse arrays, an operand cannot repeat a label")


# The part of the standard that `pairwise` and `Library` use, over sparse and dense arrays alike.
NAMESPACE = SimpleNamespace(
    astype=lambda x, dtype: x.astype(dtype),
    conj=lambda x: x.conj(),
    linalg=SimpleNamespace(diagonal=_diagonal),
    moveaxis=_diagonal,
    permute_dims=lambda x, axes: _array(x).transpose(axes),
    reshape=lambda x, shape: _array(x).reshape(shape),
    result_type=lambda *xs: np.result_type(*(getattr(x, "dtype", x) for x in xs)),
    sum=lambda x, axis, dtype: _array(x).sum(axis=axis, dtype=dtype),
    **{
        np.dtype(code).name: np.dtype(code)
        for code in "?" + np.typecodes["AllInteger"] + np.typecodes["AllFloat"]
    },
)


class ScipySparse(Library):
    def namespace(self) -> Any:
        return NAMESPACE

    def owns(self, x: Any) -> bool:
        return scipy.sparse.issparse(x)

    def serves(self, x: Any) -> bool:
        return False

    def adopt(self, x: np.ndarray) -> Any:
        return x

    def on_own_library(self, subscripts: str, operands: Sequence[Any]) -> Any:
        return super().on_own_library(subscripts, [_array(x) for x in operands])
