"""The name under which opt_einsum and autoray find `stc_backend`."""

import sys as _sys

import stc_backend as _backend
from stc_backend import __version__ as __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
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
else:  # a type checker would take this to mean that every name exists

    def __getattr__(name: str) -> object:
        if name in __all__:
            value = globals()[name] = getattr(_backend, name)
            return value
        # A miss is how we learn that autoray is looking, whichever of us was imported first.
        if autoray := _sys.modules.get("autoray.autoray"):
            autoray.register_module_alias("stc[alt]", "stc_backend.integrations.autoray")
        raise AttributeError(f"module 'stc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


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
