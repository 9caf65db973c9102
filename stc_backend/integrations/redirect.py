"""Redirects a function for all who hold it, under whatever name, and restores it.

Rebinding `np.einsum` would miss `from numpy import einsum` and the tables of opt_einsum, Dask and
TensorLy, would leave our function behind in modules imported meanwhile, and would break the
`__array_function__` registries that are keyed on NumPy's own. So the function object stays, and
only what it runs is exchanged. NumPy's functions are entered below their dispatch, which thus keeps working.
"""

import functools
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from .. import native, settings
from ..native import calls

Function = Callable[..., Any]
Undo = Callable[[], object]

# Takes the original function, and a call's arguments and keywords. Returns the result, or else a string that
# says why the call stays with the original, in which case nothing that the original reads has changed.
Attempt = Callable[[Function, tuple[Any, ...], dict[str, Any]], Any]

SMALL_PRODUCT = 2**17  # multiplications; on fewer, BLAS is done before a plan is found

TOO_SMALL = "too small to repay a plan"
NOT_PLAIN = "an operand is not a plain array"
NOT_UNDERSTOOD = "stc does not take these arguments or types"
NO_GAIN = "the model expects no gain over BLAS"
RAISED_FLAGS = "an overflow, underflow or invalid value, which the original deals with"
CANNOT_WRITE = "out is read-only, or overlaps an operand"
NO_MEMORY = "stc is short of memory"

calls.watch_options(settings.local_changes)


class Target(NamedTuple):
    module: str
    name: str
    attempt: Attempt
    versions: tuple[tuple[int, int], tuple[int, int]]  # the oldest and the newest whose source has been read
    writes: tuple[str, int] = ("out", sys.maxsize)  # the keyword and the place of the argument that it fills
    small: Callable[[], tuple[float, bool]] | None = None  # see `calls.gate`; such calls skip `attempt`
    lasting: tuple[str, ...] = (TOO_SMALL, NOT_PLAIN, NOT_UNDERSTOOD, NO_GAIN)  # and so do repeats of these

    @property
    def title(self) -> str:
        return f"{self.module}.{self.name}"

    def knows(self, version: str) -> bool:
        numbers = tuple(int(part) for part in str(version).split(".")[:2] if part.isdecimal())
        return self.versions[0] <= numbers <= self.versions[1]


def _forward(*args: Any, _stc_attempt: Attempt, _stc_original: Function, **kwargs: Any) -> Any:
    # This runs with another module's globals, so what it calls arrives as keywords' defaults.
    result = _stc_attempt(_stc_original, args, kwargs)
    return _stc_original(*args, **kwargs) if result.__class__ is "".__class__ else result


def redirect(target: Target) -> Undo | None:
    """None, with nothing changed, if the function is not built as expected."""
    public: Any = getattr(sys.modules.get(target.module), target.name, None)
    native.forget_refusals()
    if isinstance(public, np.ufunc):
        return _exchange_loops(public, target)
    function: Any = getattr(public, "_implementation", public)
    if function is not public:
        return _exchange_implementation(public, function, target)
    is_plain = isinstance(function, FunctionType) and not function.__closure__
    return _exchange_code(function, target.attempt) if is_plain else None


def _copy(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
    copy.__kwdefaults__, copy.__annotations__ = function.__kwdefaults__, function.__annotations__
    copy.__qualname__ = function.__qualname__
    return copy


def _exchange_code(function: FunctionType, attempt: Attempt) -> Undo:
    original, attributes = _copy(function), vars(function)
    had_wrapped = "__wrapped__" in attributes
    attributes.setdefault("__wrapped__", original)  # through which `inspect` finds signature and source
    # In this order, another thread can call the function between any two lines.
    function.__kwdefaults__ = {
        **(original.__kwdefaults__ or {}),
        "_stc_attempt": attempt,
        "_stc_original": original,
    }
    function.__code__ = _forward.__code__.replace(co_name=function.__name__)

    def undo() -> None:
        function.__code__ = original.__code__
        function.__kwdefaults__ = original.__kwdefaults__
        if not had_wrapped:
            del attributes["__wrapped__"]

    return undo


def _exchange_implementation(dispatcher: Any, original: Function, target: Target) -> Undo | None:
    """For a function behind NumPy's dispatch."""
    small = target.small() if target.small else (0, False)
    ours = calls.gate(original, target.attempt, target.lasting, *small)
    if not calls.exchange(dispatcher, original, ours):
        return None
    return functools.partial(calls.exchange, dispatcher, ours, original)


def _exchange_loops(matmul: Function, target: Target) -> Undo | None:
    """NumPy checks, casts and broadcasts the arguments, and its loop hands each large batch on."""

    def serve(a: Any, b: Any, out: Any) -> Any:
        return target.attempt(matmul, (a, b), {"out": out})

    if not calls.hook_matmul(matmul, serve, target.lasting, SMALL_PRODUCT):
        return None
    return functools.partial(calls.hook_matmul, matmul, None, (), 0)
