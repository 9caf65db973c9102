"""Subclasses of ndarray and objects with `__array_function__`: NumPy's functions keep their behaviour."""

from typing import Any

import numpy as np

from ..core import contraction, explanation, products
from .standard import in_letters, update

transpose = np.transpose


def _is_plain_data(x: Any) -> bool:
    """NumPy's einsum and tensordot compute on the bare data of a subclass that does not override it."""
    return getattr(type(x), "__array_function__", None) in (None, np.ndarray.__array_function__)


def einsum(subscripts: str, *operands: Any, **kwargs: Any) -> Any:
    out = kwargs.get("out")
    if len(operands) == 1 or not all(map(_is_plain_data, (*operands, out))):
        return np.einsum(in_letters(subscripts), *operands, **kwargs)
    if isinstance(out, np.ndarray):
        kwargs["out"] = np.asarray(out)
    result = contraction.einsum(subscripts, *map(np.asarray, operands), **kwargs)
    return result if out is None else out


def tensordot(a: Any, b: Any, axes: Any) -> Any:
    if _is_plain_data(a) and _is_plain_data(b):
        return products.tensordot(np.asarray(a), np.asarray(b), axes)
    return np.tensordot(a, b, axes=axes)  # by name, as some overrides take no third operand


def matmul(a: Any, b: Any, **rules: Any) -> Any:
    return np.matmul(a, b, **{name: value for name, value in rules.items() if value is not None})


def vecdot(a: Any, b: Any, axis: int) -> Any:
    return np.vecdot(a, b, axis=axis)  # type: ignore[call-overload]


def contract(subscripts: str, a: Any, b: Any, alpha: Any, beta: Any, out: Any) -> Any:
    if not all(map(_is_plain_data, (a, b, out))):
        return update(out, einsum(subscripts, a, b), alpha, beta)
    target = np.asarray(out) if isinstance(out, np.ndarray) else out
    result = contraction.contract(
        subscripts, np.asarray(a), np.asarray(b), alpha=alpha, beta=beta, out=target
    )
    return result if out is None else out


def explain(subscripts: str, *operands: Any, optimize: Any) -> Any:
    for x in operands:
        if not _is_plain_data(x):
            raise TypeError(f"nothing to explain: {type(x).__name__} computes its own einsum")
    return explanation.explain(subscripts, *operands, optimize=optimize)
