"""cotengra under `patch()`. On NumPy arrays it, and so quimb, uses an einsum of its own over matmul."""

from typing import Any

import numpy as np

import stc_backend

from .redirect import Function, Replacements

SMALL_SIZE = 2**13  # a network has many small steps, each of another shape, which would not repay their plans


def _serves(a: Any, b: Any, backend: str | None) -> bool:
    return (
        backend in (None, "numpy")
        and type(a) is type(b) is np.ndarray
        and max(a.size, b.size) >= SMALL_SIZE
        and a.dtype.char in "fdFD"
        and b.dtype.char in "fdFD"
    )


def _einsum(original: Function) -> Function:
    def einsum(eq: str, a: Any, b: Any = None, *, backend: str | None = None) -> Any:
        if _serves(a, b, backend):
            return stc_backend.einsum(eq, a, b)
        return original(eq, a, b, backend=backend)

    return einsum


def _tensordot(original: Function) -> Function:
    def tensordot(a: Any, b: Any, axes: Any = 2, *, backend: str | None = None) -> Any:
        if _serves(a, b, backend):
            return stc_backend.tensordot(a, b, axes)
        return original(a, b, axes, backend=backend)

    return tensordot


REPLACEMENTS: Replacements = {"einsum": _einsum, "tensordot": _tensordot}
