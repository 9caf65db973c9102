"""`patch()`: counts the patches in force, and keeps the clients redirected while there is one.

The runner loads this before the program, so it imports next to nothing.
"""

from __future__ import annotations

import sys
from _thread import RLock

from .imports import Watcher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import ModuleType
    from typing import Any

    from .redirect import Target

# Each has a file here. opt_einsum needs none, as it calls NumPy's functions.
CLIENTS = ("numpy", "pyscf", "cotengra", "torch", "cirq")

_lock = RLock()
_in_force: set[Patch] = set()
_undo: list[Callable[[], object]] = []
_seen: set[str] = set()

reached: list[str] = []  # the names of the functions that are redirected now
wrappers: list[Callable[[Target], Target]] = []  # the runner's, for `--report` and `--check`


class Patch:
    """A patch in force, as `patch()` returns it."""

    def undo(self) -> None:
        """End this patch. The last one to end restores every function; a second call does nothing."""
        with _lock:
            _in_force.discard(self)
            if not _in_force:
                while _undo:
                    _undo.pop()()
                _seen.clear()
                reached.clear()

    def __enter__(self) -> Patch:
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def patch() -> Patch:
    """Send existing einsum code through stc, in every thread of this process.

    This covers NumPy's `einsum`, `tensordot`, `dot`, `inner`, `matmul` and `@`, the NumPy steps of opt_einsum
    and cotengra, PySCF's `lib.einsum` and `lib.dot`, torch's `einsum` and `tensordot`, and Cirq's gates,
    however and whenever they are imported. Results keep their type, dtype, shape and contiguity.
    Patches nest.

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
            watcher = Watcher(CLIENTS, _redirect_client)
            _undo.append(watcher.stop)
            try:
                watcher.start()
            except BaseException:
                handle.undo()
                raise
    return handle


def targets(client: str) -> list[Target]:
    """The functions of an imported client, whether or not its version is known."""
    __import__(f"{__package__}.{client}")
    integration: Any = sys.modules[f"{__package__}.{client}"]
    return integration.TARGETS


def _redirect_client(module: ModuleType) -> None:
    if not hasattr(module, "__version__"):  # a program's own module of that name
        return
    try:
        wanted = targets(module.__name__)
    except Exception as error:  # the program's own import must not fail for us
        import warnings

        warnings.warn(f"stc leaves {module.__name__} unpatched: {error}", RuntimeWarning, stacklevel=2)
        return
    from .redirect import redirect

    with _lock:
        if not _in_force or module.__name__ in _seen:  # undone by another thread meanwhile, or reloaded
            return
        _seen.add(module.__name__)
        for target in wanted:
            for wrap in wrappers:
                target = wrap(target)
            if target.knows(module.__version__) and (undo := redirect(target)):
                _undo.append(undo)
                reached.append(target.title)
