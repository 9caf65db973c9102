"""Who takes part: stc, its forced variants and the installed peers, each at its best."""

import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import opt_einsum as oe

from ...settings import get_num_threads, set_num_threads
from .cases import BenchError, Case

AUTO = "stc"
NUMPY = "oe+numpy"  # transpose, then GEMM
PEERS = {NUMPY: "numpy", "np.einsum": "numpy", "pytblis": "pytblis", "torch": "torch"}  # name: library
VARIANTS: dict[str, dict[str, Any]] = {"classical": {"algorithm": "classical"}} | {
    f"{algorithm}-{levels}": {"algorithm": algorithm, "levels": levels}
    for levels in (1, 2)
    for algorithm in ("abc", "ab", "naive")
}


def choose_peers(names: Sequence[str] | None) -> list[str]:
    """The peers asked for, or else all that are installed."""
    installed = [name for name, library in PEERS.items() if find_spec(library)]
    for name in names or ():
        if name not in installed:
            raise BenchError(f"{name!r} is not an installed peer; there are {', '.join(installed)}")
    return list(dict.fromkeys(names or installed))


def fair_environment(thread_counts: Sequence[int]) -> dict[str, str]:
    """The environment in which OpenBLAS, which reads it once as it loads, is at its best."""
    # These two pin OpenBLAS to the kernels and blocking of some other CPU.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in pins}
    if not find_spec("threadpoolctl"):
        if len(thread_counts) > 1:
            raise BenchError("several thread counts need threadpoolctl: install it, or give --threads N")
        for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
            environment[name] = str(thread_counts[0])
    return environment


def _library(name: str) -> Any:
    if name == "pytblis":
        # Its BLIS falls back on a generic kernel for AVX-512 CPUs that it does not know.
        with suppress(OSError):
            if "avx512vl" in Path("/proc/cpuinfo").read_text():
                os.environ.setdefault("BLIS_ARCH_TYPE", "skx")
    return importlib.import_module(name)


@contextmanager
def on_threads(threads: int, names: Sequence[str]) -> Iterator[None]:
    """Give stc and every peer among `names` the same number of threads."""
    libraries = [_library(name) for name in ("pytblis", "torch") if name in names]
    with ExitStack() as undo:
        undo.callback(set_num_threads, get_num_threads())
        if find_spec("threadpoolctl"):
            undo.enter_context(_library("threadpoolctl").threadpool_limits(threads))
        for library in libraries:
            undo.callback(library.set_num_threads, library.get_num_threads())
            library.set_num_threads(threads)
        set_num_threads(threads)
        yield


def prepare(name: str, case: Case, operands: Sequence[np.ndarray]) -> Callable[[], Any]:
    """The call to time. All get the same arrays and the same path; a variant also needs its options."""
    path: Any = case.path()
    if name in ("np.einsum", "pytblis"):
        einsum = _library(PEERS[name]).einsum
        return partial(einsum, case.subscripts, *operands, optimize=["einsum_path", *path])
    if name == "torch":
        operands = [_library("torch").from_numpy(operand) for operand in operands]
    backend: Any = "auto" if name in PEERS else "stc"
    return partial(oe.contract, case.subscripts, *operands, optimize=path, backend=backend)
