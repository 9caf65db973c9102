"""`patch()`: counts the patches in force, and keeps the clients redirected while there is one."""

import threading
from contextlib import ExitStack
from types import ModuleType

from . import cotengra, numpy, pyscf
from .imports import when_imported
from .redirect import redirect

# By module. opt_einsum needs no entry, as it calls NumPy's two functions.
_CLIENTS = {
    "numpy": numpy.REPLACEMENTS,
    pyscf.MODULE: pyscf.REPLACEMENTS,
    "cotengra.contract": cotengra.REPLACEMENTS,
}

_lock = threading.RLock()
_in_force: set["Patch"] = set()
_redirects = ExitStack()


class Patch:
    """A patch in force, as `patch()` returns it."""

    def undo(self) -> None:
        """End this patch. The last one to end restores every function; a second call does nothing."""
        with _lock:
            _in_force.discard(self)
            if not _in_force:
                _redirects.close()

    def __enter__(self) -> "Patch":
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def patch() -> Patch:
    """Send existing einsum code through stc, in every thread of this process.

    This covers `numpy.einsum`, `numpy.tensordot`, the NumPy steps of opt_einsum and cotengra, and
    PySCF's `lib.einsum`, however and whenever they are imported. Results keep NumPy's type, dtype,
    shape and contiguity. Patches nest.

    Returns:
        The patch, already in force. It lasts until its `with` block ends or its `undo()` is called.

    Examples:
        >>> import numpy as np, stc
        >>> a = np.ones((200, 200))
        >>> with stc.patch():
        ...     print(np.einsum("ij,jk->ik", a, a)[0, 0])
        200.0
    """
    handle = Patch()
    with _lock:
        _in_force.add(handle)
        if len(_in_force) == 1:
            try:
                _redirects.enter_context(when_imported(list(_CLIENTS), _redirect_client))
            except BaseException:
                handle.undo()
                raise
    return handle


def _redirect_client(module: ModuleType) -> None:
    with _lock:
        if not _in_force:  # undone by another thread during the import
            return
        for name, replace in _CLIENTS[module.__name__].items():
            if hasattr(module, name):
                _redirects.enter_context(redirect(module, name, replace))
