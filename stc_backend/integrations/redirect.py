"""Redirects a function for all who hold it, under whatever name, and restores it.

Rebinding `np.einsum` would miss `from numpy import einsum` and the tables of opt_einsum, Dask and
TensorLy, would leave our function behind in modules imported meanwhile, and would break the
`__array_function__` registries that are keyed on NumPy's own. So the function object stays, and
only its code is exchanged.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

Function = Callable[..., Any]
# A function's name → what makes its replacement from the original.
Replacements = dict[str, Callable[[Function], Function]]


def _forward(*args: Any, _stc_replacement: Function, **kwargs: Any) -> Any:
    # This runs with another module's globals, so its target arrives as a keyword's default.
    return _stc_replacement(*args, **kwargs)


@contextmanager
def redirect(module: ModuleType, name: str, replace: Callable[[Function], Function]) -> Iterator[None]:
    """Send calls of `module.name` to `replace(original)`.

    NumPy's functions are entered below their `__array_function__` dispatch, which thus keeps working.
    """
    public = getattr(module, name)
    function = public if isinstance(public, FunctionType) else getattr(public, "__wrapped__", None)
    if isinstance(function, FunctionType) and function.__closure__ is None:
        with _exchanged_code(function, replace(_copy(function))):
            yield
        return

    # There is no code to exchange: reach at least those who look the name up from now on.
    setattr(module, name, replace(public))
    try:
        yield
    finally:
        setattr(module, name, public)


def _copy(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


@contextmanager
def _exchanged_code(function: FunctionType, replacement: Function) -> Iterator[None]:
    code, keywords = function.__code__, function.__kwdefaults__
    had_signature = "__signature__" in vars(function)
    vars(function)["__signature__"] = inspect.signature(function)
    # In this order, another thread can call the function between any two lines.
    function.__kwdefaults__ = {**(keywords or {}), "_stc_replacement": replacement}
    function.__code__ = _forward.__code__
    try:
        yield
    finally:
        function.__code__ = code
        function.__kwdefaults__ = keywords
        if not had_signature:
            del vars(function)["__signature__"]
