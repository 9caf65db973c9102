"""Tensor contraction on fused Strassen kernels: a faster backend for einsum."""

# Nothing here loads NumPy: each name is imported when it is first used.
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .einsum import contract, einsum
    from .explain import explain
    from .integrations.patching import patch
    from .products import matmul, tensordot, transpose, vecdot
    from .settings import get_num_threads, options, set_num_threads, set_options

__version__ = "0.2.18"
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

_HOMES = {
    **dict.fromkeys(["contract", "einsum"], "einsum"),
    **dict.fromkeys(["matmul", "tensordot", "transpose", "vecdot"], "products"),
    **dict.fromkeys(["get_num_threads", "options", "set_num_threads", "set_options"], "settings"),
    "explain": "explain",
    "patch": "integrations.patching",
}
# Those that the manual names, so that `stc_backend.products.tensordot` needs no import of its own.
_MODULES = ("guard", "integrations", "products", "settings", "step")


def _load(module: str) -> object:
    __import__(f"{__name__}.{module}")
    return sys.modules[f"{__name__}.{module}"]


class _Package(type(sys)):  # type: ignore[misc]
    def __getattr__(self, name: str) -> object:
        if name in _MODULES:
            return _load(name)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(_load(_HOMES[name]), name)
        return value

    def __setattr__(self, name: str, value: object) -> None:
        # Importing the module `einsum` or `explain` must not hide the function of that name.
        if name not in _HOMES or not isinstance(value, type(sys)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*globals(), *__all__})


sys.modules[__name__].__class__ = _Package

# A program that the runner starts may still set the environment, or bring modules of the same names as those
# that these need. There, the patch loads them when the program itself gets that far.
if not (sys.argv[:1] == ["-m"] and {"stc", "-mstc"} & {*sys.orig_argv}) and "_stc_worker" not in sys.modules:
    _load("settings")  # which reports a bad variable now
    _load("integrations.threadpoolctl").register()  # type: ignore[attr-defined]
