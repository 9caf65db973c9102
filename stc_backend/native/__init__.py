"""The extension's facts, which need no NumPy. Only this package touches cffi."""

import itertools
from typing import NamedTuple

from _stc_native import ffi, lib

# In the order of their numbers in stc.h.
TYPE_NAMES = ("float32", "float64", "complex64", "complex128")
ROUTES = ("packed", "lanes", "dot", "dot tiles", "direct", "lane tiles", "convert", "BLAS")
SCHEMES = ("2x2x2 blocks", "3x2x3 blocks", "2x3x3 blocks", "3x3x2 blocks")  # along m, k and n
STRUCTURES = ("", "zero blocks", "Gram")
ALGORITHMS = ("abc", "ab", "naive", "classical", "auto")

MAX_THREADS: int = lib.STC_MAX_THREADS
MAX_AXES: int = lib.STC_MAX_AXES
MAX_RAGGED: int = lib.STC_MAX_RAGGED

affinity = lib.stc_affinity
forget_refusals = lib.stc_forget_refusals
blas_threads = lib.stc_blas_threads
cache_bytes = lib.stc_cache_bytes


class Kernel(NamedTuple):
    number: int
    vector_bytes: int
    tile_vectors: int
    tile_columns: int
    fma_per_cycle: float
    usable: bool
    slow_moves: bool
    slow_streaming: bool
    few_streams: bool
    split_vectors: bool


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


def burn(kernel: str, type_name: str, threads: int, rounds: int) -> float:
    return lib.stc_burn(KERNELS[kernel].number, TYPE_NAMES.index(type_name), threads, rounds)
