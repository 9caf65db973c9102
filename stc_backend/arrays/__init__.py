"""Other libraries' arrays, in and out: finds what serves a call's operands."""

import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from numpy import ndarray

from .libraries import local_library, owner


def refuse(operands: Sequence[Any], error: Exception) -> NoReturn:
    """Raises an error in a call's arguments: on every rank, if the call is collective."""
    if "stc_backend.mpi" in sys.modules:
        from ..mpi import operations

        operations.refuse(operands, error)
    raise error


def library_of(operands: Sequence[Any]) -> Any:
    """What serves these operands, or None if they are NumPy's own."""
    for x in operands:
        if type(x) is not ndarray:
            break
    else:
        return None
    if "torch" in sys.modules and sys.modules["torch"].compiler.is_dynamo_compiling():
        from . import traced

        return traced
    try:
        name, example = owner(operands)
    except TypeError as error:
        refuse(operands, error)
    if name == "stc_backend.mpi":
        from ..mpi import operations

        return operations
    if name == "dask":
        from . import dask

        return dask
    return name and local_library(name, example)
