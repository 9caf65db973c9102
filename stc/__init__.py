"""The name under which opt_einsum and autoray find `stc_backend`."""

import typing as _typing

from stc_backend import (
    contract,
    einsum,
    explain,
    get_num_threads,
    matmul,
    options,
    patch,
    set_num_threads,
    set_options,
    tensordot,
    transpose,
    vecdot,
)
from stc_backend.integrations import autoray as _autoray

# Spelt out, because editors and type checkers do not follow an imported `__all__`.
__all__ = [
    "contract",
    "einsum",
    "explain",
    "get_num_threads",
    "matmul",
    "options",
    "patch",
    "set_num_threads",
    "set_options",
    "tensordot",
    "transpose",
    "vecdot",
]

if not _typing.TYPE_CHECKING:  # a type checker would take this to mean that every name exists

    def __getattr__(name: str) -> object:
        # A miss is how we learn that autoray is looking, whichever of us was imported first.
        _autoray.register()
        raise AttributeError(f"module 'stc' has no attribute {name!r}")
