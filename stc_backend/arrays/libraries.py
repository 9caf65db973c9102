"""Tells whose arrays a call's operands are, and finds what serves those that lie in one process."""

import functools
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


def owner(operands: Sequence[Any]) -> tuple[str | None, Any]:
    """The name of the operands' library, or None if they are NumPy's own, and one of its arrays."""
    examples = {_library_name(x.__class__): x for x in operands}
    foreign = [name for name in examples if name not in (None, _NUMPY_SUBCLASS)]
    if len(foreign) > 1:
        raise TypeError(
            f"cannot contract arrays of {' and '.join(map(str, foreign))} together: "
            "convert them to one library, or to NumPy"
        )
    name = foreign[0] if foreign else _NUMPY_SUBCLASS if _NUMPY_SUBCLASS in examples else None
    return name, examples.get(name)


def local_library(name: str, example: Any) -> Any:
    """Each of these imports its library, so it is loaded when it is met."""
    if name == "torch":
        from .torch import Torch

        return Torch(example)
    if name == "jax":
        from .jax import Jax

        return Jax(example)
    if name == "scipy.sparse":
        from .scipy_sparse import ScipySparse

        return ScipySparse(example)
    from . import overrides, standard

    return overrides if hasattr(example, "__array_function__") else standard.Library(example)
