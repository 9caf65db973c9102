"""Other libraries' arrays, in and out: finds what serves a call's operands."""

import functools
import importlib
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

_NUMPY_SUBCLASS = "a subclass of numpy.ndarray"


@functools.lru_cache(256)
def _library_name(kind: type) -> str | None:
    """The library that a type of operand belongs to, or None for data that `np.asarray` reads."""
    if issubclass(kind, np.ndarray):
        return None if kind in (np.ndarray, np.memmap) else _NUMPY_SUBCLASS
    if issubclass(kind, np.generic):
        return None
    modules = [f"{base.__module__}." for base in kind.__mro__]
    for name in ("stc_backend.mpi", "dask", "torch", "jax", "scipy.sparse"):
        if any(module.startswith(f"{name}.") for module in modules):
            return name
    if "jax" in sys.modules and issubclass(kind, sys.modules["jax"].Array):
        return "jax"
    if hasattr(kind, "__array_function__") or hasattr(kind, "__array_namespace__"):
        return modules[0].partition(".")[0]
    return None


def library_of(operands: Sequence[Any]) -> Any:
    """What serves these operands, or None if they are NumPy's own."""
    examples = {_library_name(x.__class__): x for x in operands}
    foreign = [name for name in examples if name not in (None, _NUMPY_SUBCLASS)]
    if len(foreign) > 1:
        raise TypeError(
            f"cannot contract arrays of {' and '.join(map(str, foreign))} together: "
            "convert them to one library, or to NumPy"
        )
    if not foreign:
        return _load("overrides") if _NUMPY_SUBCLASS in examples else None

    example = examples[foreign[0]]
    match foreign[0]:
        case "stc_backend.mpi":
            return importlib.import_module("stc_backend.mpi.operations")
        case "dask":
            return importlib.import_module("stc_backend.dask")
        case "torch":
            return _load("torch").Torch(example)
        case "jax":
            return _load("jax").Jax(example)
        case "scipy.sparse":
            return _load("scipy_sparse").ScipySparse(example)
    if hasattr(example, "__array_function__"):
        return _load("overrides")
    return _load("standard").Library(example)


@functools.cache
def _load(name: str) -> Any:
    # These import their library, and call the public functions, which import this file.
    return importlib.import_module(f"{__name__}.{name}")
