"""What the runner does for a program's libraries as they load, beside patching them."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import ModuleType

CORE_TYPE = "OPENBLAS_CORETYPE"

_named_core = False


def _show_pool(threadpoolctl: ModuleType) -> None:
    from ..integrations.threadpoolctl import register

    register()


def _recycle_arrays(numpy: ModuleType) -> None:
    if hasattr(numpy, "ndarray"):
        from ..native import calls

        calls.recycle_large_arrays()


def _name_core(config: ModuleType) -> None:
    """PySCF's wheel holds an OpenBLAS of 2018, which takes SSE kernels on every CPU that is newer."""
    global _named_core
    from ..native import usable_kernels

    folder = os.path.join(os.path.dirname(config.__file__ or ""), "lib")
    names = os.listdir(folder) if os.path.isdir(folder) else []
    is_old = any(name.startswith("libopenblas") and name.endswith(".0.3.3.so") for name in names)
    if is_old and CORE_TYPE not in os.environ and "avx2" in usable_kernels():
        __import__("scipy.linalg")  # as PySCF is about to, so that NumPy's and SciPy's choose for themselves
        os.environ[CORE_TYPE], _named_core = "Haswell", True


def _forget_core(misc: ModuleType) -> None:
    global _named_core
    if _named_core:
        _named_core = False
        try:
            misc.load_library("libnp_helper")  # which reads the variable
        finally:
            os.environ.pop(CORE_TYPE, None)


WHEN_IMPORTED = {
    "threadpoolctl": _show_pool,
    "numpy": _recycle_arrays,
    "pyscf.__config__": _name_core,
    "pyscf.lib.misc": _forget_core,
}


def prepare(module: ModuleType) -> None:
    try:
        WHEN_IMPORTED[module.__name__](module)
    except Exception as error:  # the program's own import must not fail for us
        print(f"python -m stc run: could not prepare {module.__name__}: {error}", file=sys.stderr)
