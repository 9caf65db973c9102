"""Other libraries' arrays, in and out."""

import importlib
from collections.abc import Sequence
from typing import Any


def library_of(operands: Sequence[Any]) -> Any:
    """What serves these operands, or None if they are NumPy's own."""
    for operand in operands:
        module = type(operand).__module__
        if module.startswith("dask."):
            return importlib.import_module("stc_backend.dask")
        if module.startswith("stc_backend.mpi"):
            return importlib.import_module("stc_backend.mpi.operations")
    return None
