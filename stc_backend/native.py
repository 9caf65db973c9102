"""The only file that touches cffi."""

import functools
import itertools
import threading
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from _stc_native import ffi, lib

if TYPE_CHECKING:
    from .lowering import Bundle
    from .schedule import Schedule

TYPES = {
    np.dtype(np.float32): lib.STC_FLOAT32,
    np.dtype(np.float64): lib.STC_FLOAT64,
    np.dtype(np.complex64): lib.STC_COMPLEX64,
    np.dtype(np.complex128): lib.STC_COMPLEX128,
}
ROUTES = {"packed": lib.STC_PACKED, "lanes": lib.STC_LANES, "dot": lib.STC_DOT}
VARIANTS = {"classical": lib.STC_ABC, "abc": lib.STC_ABC, "ab": lib.STC_AB, "naive": lib.STC_NAIVE}
MAX_THREADS: int = lib.STC_MAX_THREADS
KEPT_BYTES: int = lib.STC_KEPT_BYTES
MAX_KC: int = lib.STC_MAX_KC
MAX_DOT_MC: int = lib.STC_MAX_DOT_MC
MAX_LANES_NC: int = lib.STC_MAX_LANES_NC
MAX_LANES_KC: int = lib.STC_MAX_LANES_KC

run_plain = lib.stc_run_arrays  # (Job.step, id(a), id(b), id(c)) -> 0 if c = a b was computed
cache_bytes = lib.stc_cache_bytes


class Kernel(NamedTuple):
    number: int
    vector_bytes: int
    tile_vectors: int
    tile_columns: int
    fma_per_cycle: float
    usable: bool


class Counts(NamedTuple):
    """A Strassen table's products, and the blocks of A, B and C that they name in all."""

    products: int
    a: int
    b: int
    c: int


class Magnitudes(NamedTuple):
    """See stc_magnitudes in stc.h."""

    min_mean: float
    max_square: float
    max_peakness: float


def _kernels() -> dict[str, Kernel]:
    described = itertools.takewhile(lambda isa: isa.name, map(lib.stc_describe_isa, itertools.count()))
    return {
        ffi.string(isa.name).decode(): Kernel(number, *(getattr(isa, name) for name in Kernel._fields[1:]))
        for number, isa in enumerate(described)
    }


KERNELS = _kernels()


def usable_kernels() -> list[str]:
    """The kernels that this machine can run, best first."""
    return [name for name, kernel in KERNELS.items() if kernel.usable]


@functools.cache
def table_counts(levels: int, three_real: bool) -> Counts:
    counts = lib.stc_count_table(levels, three_real)
    return Counts(counts.products, *counts.blocks)


def burn(kernel: str, dtype: np.dtype, threads: int, rounds: int) -> float:
    return lib.stc_burn(KERNELS[kernel].number, TYPES[dtype], threads, rounds)


def _data(array: np.ndarray) -> Any:
    return lib.stc_array_data(id(array))


def address(array: np.ndarray) -> int:
    return int(ffi.cast("uintptr_t", _data(array)))


_probe = np.empty(1)
if address(_probe) != _probe.ctypes.data:
    raise ImportError("stc needs CPython and a NumPy whose arrays have the standard C layout")

_raised_by_handler: list[BaseException] = []


def _keep_exception(kind: type, exception: BaseException, traceback: Any) -> None:
    _raised_by_handler.append(exception)


@ffi.def_extern(error=1, onerror=_keep_exception)
def stc_poll_signals() -> int:
    """Entering any Python function runs the pending signal handlers, and one that raises stops the call."""
    return 0


def _poll() -> Any:
    return lib.stc_poll_signals if threading.current_thread() is threading.main_thread() else ffi.NULL


def _succeeded(status: int) -> bool:
    if status == lib.STC_INTERRUPTED:
        raise _raised_by_handler.pop() if _raised_by_handler else KeyboardInterrupt
    if status == lib.STC_MISALIGNED:
        raise RuntimeError("a misaligned array reached the kernels")
    return status == lib.STC_OK


def _describe(bundle: "Bundle", keep_alive: list[Any]) -> tuple[Any, ...]:
    keep_alive.append(ffi.new("stc_axis[]", [(axis.length, axis.strides) for axis in bundle.axes]))
    return keep_alive[-1], len(bundle.axes), bundle.size, bundle.tile


def scatter(bundle: "Bundle", operand: int, lanes: int, itemsize: int) -> tuple[list[int], list[int]]:
    """A bundle's scatter vector and block-scatter vector in one operand, as the kernels see them."""
    keep_alive: list[Any] = []
    offsets, runs = ffi.new("int64_t[]", bundle.size), ffi.new("uint32_t[]", -(-bundle.size // lanes))
    lib.stc_scatter(ffi.new("stc_bundle *", _describe(bundle, keep_alive)), operand, 0, bundle.size, offsets)
    lib.stc_block_scatter(offsets, bundle.size, lanes, itemsize, runs)
    return list(offsets), list(runs)


class Job:
    """A schedule in C's terms. Its operands must have the layouts that it was made for."""

    __slots__ = ("_axes", "_merge", "step")
    step: Any

    def __init__(self, schedule: "Schedule", merge: "Job | None" = None) -> None:
        self._merge = merge  # kept alive, like the axes
        self._axes: list[Any] = []
        fields = {name: _describe(getattr(schedule, name), self._axes) for name in ("batch", "m", "n", "k")}
        copied = "mc nc kc ahead levels three_real unpacked_b plain_sum threads shared"
        copied += " batch_parts m_parts n_parts k_parts"
        self.step = ffi.new(
            "stc_step *",
            {
                **fields,
                **{name: getattr(schedule, name) for name in copied.split()},
                "merge": merge.step if merge else ffi.NULL,
                "partial_stride": schedule.outputs * schedule.dtypes[-1].itemsize if merge else 0,
                "isa": KERNELS[schedule.kernel].number,
                "route": ROUTES[schedule.route],
                "variant": VARIANTS[schedule.algorithm],
                "type": [TYPES[dtype] for dtype in schedule.dtypes],
            },
        )

    @property
    def workspace(self) -> int:
        return lib.stc_workspace_bytes(self.step)

    def run(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: complex, beta: complex) -> bool:
        """False, with nothing written, if the workspace cannot be had."""
        scalars = (alpha.real, alpha.imag), (beta.real, beta.imag)
        return _succeeded(lib.stc_run(self.step, _data(a), _data(b), _data(c), *scalars, _poll()))

    def scan(self, operand: int, array: np.ndarray) -> Magnitudes | None:
        found = ffi.new("stc_magnitudes *")
        if not _succeeded(lib.stc_scan(self.step, operand, _data(array), found, _poll())):
            return None
        return Magnitudes(found.min_mean, found.max_square, found.max_peakness)
