"""cotengra under `patch()`. On NumPy arrays it, and so quimb, uses an einsum of its own over matmul."""

from typing import Any

from ..core import cache, contraction, products
from ..core.plan import Plan
from ..native.calls import Arrays
from .numpy import result_of
from .redirect import NOT_UNDERSTOOD, Function, Target


def _is_usual(args: Arrays, kwargs: dict[str, Any]) -> bool:
    return len(args) == 3 and (not kwargs or kwargs in ({"backend": None}, {"backend": "numpy"}))


def _plan(text: str, operands: Arrays, out: None) -> Plan | None:
    return contraction.plan_pair(text, operands) if "->" in text and "." not in text else None


def _einsum(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if not _is_usual(args, kwargs) or type(args[0]) is not str:
        return NOT_UNDERSTOOD
    return _with_axes(result_of(cache.run(_plan, args[0], args[1:])))


def _tensordot(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    try:
        a, b, (axes_a, axes_b) = args
        if not _is_usual(args, kwargs) or min((*axes_a, *axes_b), default=0) < 0:
            return NOT_UNDERSTOOD
        return _with_axes(result_of(products.run_tensordot(a, b, args[2])))
    except (TypeError, ValueError):
        return NOT_UNDERSTOOD


def _with_axes(result: Any) -> Any:
    """Whether a lone number is an array or a scalar depends on the original's last operation."""
    return result if isinstance(result, str) or result.ndim else result[()]


_KNOWN = (0, 6), (0, 8)
TARGETS = [
    Target("cotengra.contract", name, attempt, _KNOWN)
    for name, attempt in [("einsum", _einsum), ("tensordot", _tensordot)]
]
