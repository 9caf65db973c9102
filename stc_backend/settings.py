"""Options and the thread count: the process's defaults, and overrides local to a thread or task."""

import operator
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from . import native
from .native import cpus

CHOICES: dict[str, tuple[Any, ...]] = {
    "algorithm": ("auto", "classical", "abc", "ab", "naive"),
    "levels": (None, 1, 2),
    "accuracy": ("guarded", "normwise"),
    "structure": ("auto", "dense"),
}
UNCHANGED: Any = ...


class Options(NamedTuple):
    algorithm: str = "auto"
    levels: int | None = None
    accuracy: str = "guarded"
    structure: str = "auto"


class Forced(NamedTuple):
    """Switches that force a code path, for tests. See stc_forced in stc.h."""

    strassen: bool = False
    structure: bool = False
    one_pass: bool = False
    sparse: int = 0
    threads: bool = False  # even more than there are CPUs
    three_real: bool = False
    paired: bool = False
    scaling: bool = False
    variants: int = 0
    scheme: int = 0
    routes: int = 0
    blas: bool = False
    unpacked_a: bool = False
    unpacked_b: bool = False
    grouped: bool = False
    runs: bool = False
    caches: tuple[int, int, int] | None = None


class Settings(NamedTuple):
    """All that a plan depends on, beside the operands' layouts."""

    algorithm: str
    levels: int | None
    accuracy: str
    threads: int
    kernel: str
    cpus: int
    affinity: int  # the count that `cpus` came from
    structure: str = "auto"
    forced: Forced | None = None


def _checked(**given: Any) -> dict[str, Any]:
    changes = {name: value for name, value in given.items() if value is not UNCHANGED}
    for name, value in changes.items():
        if isinstance(value, bool | float) or value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, not {value!r}")
    return changes


def _threads_from_environment() -> int | None:
    if text := os.environ.get("STC_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"STC_NUM_THREADS must be a whole number from 1 up, not {text!r}")
        return int(text)
    # OpenMP's variable belongs to others too, so a value that means nothing to us is no error.
    text = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(text) if text.isdecimal() and int(text) > 0 else None


def _from_environment() -> Settings:
    accuracy = os.environ.get("STC_ACCURACY") or "guarded"
    if accuracy not in CHOICES["accuracy"]:
        raise ValueError(f"STC_ACCURACY must be 'guarded' or 'normwise', not {accuracy!r}")
    usable = native.usable_kernels()
    kernel = os.environ.get("STC_KERNEL") or usable[0]
    if kernel not in usable:
        raise ValueError(f"STC_KERNEL={kernel!r} cannot run on this machine; choose from {', '.join(usable)}")
    count = cpus.available()
    return Settings("auto", None, accuracy, _chosen_threads or count, kernel, count, native.affinity())


class _Overrides:
    """Changes to the defaults, and the settings that they last gave."""

    def __init__(self, changes: dict[str, Any]) -> None:
        self.changes = changes
        self.applied = _defaults, _defaults._replace(**changes)

    def __hash__(self) -> int:
        return hash(tuple(self.changes.items()))


_chosen_threads = _threads_from_environment()
_defaults = _from_environment()
_overrides: ContextVar[_Overrides | None] = ContextVar("stc_overrides", default=None)
local_changes = _overrides.get


def _change_defaults(**changes: Any) -> None:
    global _defaults
    _defaults = _defaults._replace(**changes)
    native.forget_refusals()


def active() -> Settings:
    overrides = _overrides.get()
    if overrides is None:
        return _defaults
    if overrides.applied[0] is not _defaults:
        overrides.applied = _defaults, _defaults._replace(**overrides.changes)
    return overrides.applied[1]


def refreshed() -> Settings:
    """The active settings, after a look at the CPUs, which a process may change at any time."""
    if (affinity := native.affinity()) != _defaults.affinity:
        count = cpus.available()
        _change_defaults(threads=_chosen_threads or count, cpus=count, affinity=affinity)
    return active()


def usable_threads(now: Settings) -> int:
    """Threads beyond the CPUs would only take turns, and wait for each other."""
    most = native.MAX_THREADS if now.forced and now.forced.threads else min(now.cpus, native.MAX_THREADS)
    return min(now.threads, most)


def current() -> Options:
    now = active()
    return Options(now.algorithm, now.levels, now.accuracy, now.structure)


@contextmanager
def override(**changes: Any) -> Iterator[None]:
    """Changes any of the settings, unchecked, for this thread or task."""
    outer = _overrides.get()
    token = _overrides.set(_Overrides(outer.changes | changes if outer else changes))
    try:
        yield
    finally:
        _overrides.reset(token)


def force(**switches: Any) -> AbstractContextManager[None]:
    """Turns on some of `Forced`'s switches, for this thread or task."""
    return override(forced=(active().forced or Forced())._replace(**switches))


def options(
    *,
    algorithm: str = UNCHANGED,
    levels: int | None = UNCHANGED,
    accuracy: str = UNCHANGED,
    structure: str = UNCHANGED,
) -> AbstractContextManager[None]:
    """Set options for a `with` block, in this thread or task alone.

    Args:
        algorithm: `"auto"`, `"classical"`, `"abc"`, `"ab"` or `"naive"`. Any but `"auto"` runs the
            C kernels at every size and skips the accuracy guard.
        levels: 1 or 2 levels of Strassen, or None to let the model pick.
        accuracy: `"guarded"` takes Strassen only where every entry stays accurate. `"normwise"`
            takes it on any finite data.
        structure: `"auto"` skips blocks of exact zeros, and half of a Gram product. `"dense"` does not.

    Examples:
        >>> import numpy as np, stc
        >>> with stc.options(algorithm="ab", levels=2):
        ...     stc.explain("ij,jk", np.ones((9, 9)), np.ones((9, 9))).steps[0].levels
        2
    """
    return override(**_checked(algorithm=algorithm, levels=levels, accuracy=accuracy, structure=structure))


def set_options(
    *,
    algorithm: str = UNCHANGED,
    levels: int | None = UNCHANGED,
    accuracy: str = UNCHANGED,
    structure: str = UNCHANGED,
) -> None:
    """Set the process's default options. The arguments are those of `options`."""
    _change_defaults(**_checked(algorithm=algorithm, levels=levels, accuracy=accuracy, structure=structure))


def set_num_threads(threads: int) -> None:
    """Set the most threads that one call may use, for the whole process."""
    global _chosen_threads
    if operator.index(threads) < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    _chosen_threads = operator.index(threads)
    _change_defaults(threads=_chosen_threads)


def get_num_threads() -> int:
    """The most threads that one call may use: by default, the CPUs that affinity and quota allow."""
    return refreshed().threads
