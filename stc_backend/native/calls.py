"""Plans and runs, on NumPy arrays. The functions are C's, from csrc/python/."""

import os
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from _stc_native import ffi, lib

from . import TYPE_NAMES

TYPES = {np.dtype(name): number for number, name in enumerate(TYPE_NAMES)}
PROMOTED = -1  # in place of a type
OVERFLOW: int = lib.STC_OVERFLOW
UNDERFLOW: int = lib.STC_UNDERFLOW
INVALID: int = lib.STC_INVALID
OVERFLOW_ON_PATH: int = lib.STC_OVERFLOW_ON_PATH
UNDERFLOW_ON_PATH: int = lib.STC_UNDERFLOW_ON_PATH

Arrays = tuple[Any, ...]
Handle = Any  # owns an stc_plan

# (operands, out) -> their types, shapes and strides, or None unless all are exactly `ndarray`
layouts: Callable[[Arrays, Any], bytes | None]
# (a, b, axes, in_c_order) -> tensordot as an expression for `plan`. None unless both are exactly `ndarray`,
# and the axes are valid plain integers in lists and tuples.
tensordot_words: Callable[[Any, Any, Any, bool], bytes | None]
# (arguments, least, as_dot) -> whether the call surely has fewer multiplications: as `np.dot`, where scalars
# and two vectors count as small; as an einsum if subscripts come first; or else by the arrays' sizes
is_small: Callable[[Arrays, float, bool], bool]
# (original, attempt, lasting, least, as_dot) -> a function that offers each call to `attempt` before the
# original, unless it is small, or one like it has been refused for a reason among `lasting`
gate: Callable[[Any, Any, tuple[str, ...], float, bool], Any]
# Takes the function that gives this thread's or task's options, as a refusal holds only under the same.
watch_options: Callable[[Callable[[], Hashable]], None]
# (expression, layouts, type, options) -> see stc_make_plan; None if it refuses
plan: Callable[[bytes, Any, int, bytes], Handle]
# (handle, operands, out[, alpha, beta, outcomes' address, only_scans]) -> the result and its floating-point
# flags. None, with nothing written, if `out` is read-only or overlaps an operand, or the CPUs have changed.
run: Callable[..., tuple[Any, int] | None]
# (function's name, flags) -> warns or raises as `np.errstate` says
report_flags: Callable[[str, int], None]
# (holder, old, new) -> whether exactly one of the holder's fields was `old`, and now is `new`
exchange: Callable[[Any, Any, Any], bool]
# (np.matmul, serve, lasting, least) -> whether its loops now ask `serve(a, b, out)` first, as a gate would.
# With None, they are NumPy's again.
hook_matmul: Callable[[Any, Callable[[Any, Any, Any], Any] | None, tuple[str, ...], float], bool]
# Makes this thread's large arrays reuse the pages of those that have just died, if NumPy allocates them.
recycle_large_arrays: Callable[[], None]
address: Callable[[Handle], int]
configure: Callable[[Callable[[int, int], int], int], None]

if lib.stc_install(id(sys.modules[__name__])):
    raise ImportError("stc cannot load NumPy's C interface")

error_growth = lib.stc_error_growth


def prefer_huge_pages(array: np.ndarray) -> None:
    """For a dense array that has not been written yet."""
    lib.stc_prefer_huge_pages(array.ctypes.data, array.nbytes)


def described(handle: Handle) -> Any:
    """The stc_plan, which lives as long as its handle."""
    return ffi.cast("stc_plan *", address(handle))  # noqa: F821


def new_outcomes(count: int) -> tuple[Any, int]:
    outcomes = ffi.new("stc_outcome[]", count)
    return outcomes, int(ffi.cast("uintptr_t", outcomes))


def pack_options(fields: dict[str, Any]) -> bytes:
    return bytes(ffi.buffer(ffi.new("stc_options *", fields)))


def set_judge(judge: Callable[[Any, Any], int]) -> None:
    """`judge` takes an stc_choice and an stc_outcome. See stc_call."""

    def by_address(choice: int, outcome: int) -> int:
        return judge(ffi.cast("stc_choice *", choice), ffi.cast("stc_outcome *", outcome))

    configure(by_address, threading.main_thread().ident or 0)  # noqa: F821
    os.register_at_fork(after_in_child=lambda: configure(by_address, threading.get_ident()))  # noqa: F821
