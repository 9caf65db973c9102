"""Helpers shared by the tests."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stc_backend import settings, step
from stc_backend.commands.bench import contenders
from stc_backend.core import blas, cache
from stc_backend.integrations import numpy as patched_numpy
from stc_backend.integrations import pyscf, redirect

VARIANTS = {"auto": {"algorithm": "auto"}, **contenders.VARIANTS}
DTYPES = ["float64", "float32", "complex128", "complex64"]
STRASSEN = {"abc", "ab", "naive"}


def prefer_strassen():
    """Makes "auto" rank Strassen first at any size, so that small tests reach the guard."""
    return settings.force(strassen=True)


@contextmanager
def recorded_steps(with_numpy=True):
    reports = []

    def observe(report, seconds):
        if with_numpy or report.algorithm != "numpy":
            reports.append(report)

    step.observers.append(observe)
    try:
        yield reports
    finally:
        step.observers.remove(observe)


def drop_thresholds(assign=setattr):
    """Makes the patch take every call that it can, however small, and whatever BLAS would cost."""
    for module in patched_numpy, pyscf, redirect:
        assign(module, "SMALL_PRODUCT", 0)
    assign(patched_numpy, "SMALL_WORK", 0)
    assign(patched_numpy, "SMALL_TENSORDOT", 0)
    assign(blas, "is_slower", lambda *_: True)
    cache.forget()


def kernel_steps():
    """Records only the steps that ran on the C kernels."""
    return recorded_steps(with_numpy=False)


def integers(rng, shape, dtype="float64"):
    """Small whole numbers, on which every variant is exact."""
    values = rng.integers(-3, 4, shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.integers(-3, 4, shape)
    return np.asarray(values).astype(dtype)


def assert_same(got, expected):
    """The same type, dtype, shape and values, NaN included."""
    assert type(got) is type(expected)
    np.testing.assert_array_equal(got, expected, strict=True)


def assert_within_promise(got, a, b):
    """The guard's promise for `a @ b`. Real and imaginary parts are each held to their own terms."""
    with np.errstate(all="ignore"):
        expected = a @ b
        parts = [(got.real, expected.real, abs(a.real) @ abs(b.real))]
        if np.iscomplexobj(got):
            parts[0][2][...] += abs(a.imag) @ abs(b.imag)
            parts.append((got.imag, expected.imag, abs(a.real) @ abs(b.imag) + abs(a.imag) @ abs(b.real)))
    precision = np.finfo(got.dtype)
    for ours, theirs, size in parts:
        finite = np.isfinite(theirs)
        np.testing.assert_array_equal(ours[~finite], theirs[~finite])
        assert (ours[size == 0] == 0).all()
        bound = len(b) * (precision.eps * size[finite] + precision.smallest_subnormal)
        assert (abs(ours[finite] - theirs[finite]) <= bound).all()


def _spaced(array, strides):
    """A copy with the given strides in bytes, one byte off alignment."""
    span = sum(max(0, length - 1) * stride for length, stride in zip(array.shape, strides, strict=True))
    view = np.ndarray(array.shape, array.dtype, bytearray(span + array.itemsize + 1), 1, strides)
    view[...] = array
    return view


def _inside(array, storage, view):
    """A copy that is `view` of a larger or reordered array, whose other entries are poison."""
    result = view(np.full(storage, np.nan if array.dtype.kind in "fc" else 1, array.dtype))
    result[...] = array
    return result


def _every(array, index):
    return (*[index] * array.ndim, ...)


def _field(array):
    """A field of packed records: its strides are no multiple of its item size."""
    records = np.zeros(array.shape, [("tag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def _half_item_gaps(array):
    """Aligned, if complex, yet with strides of one and a half items."""
    records = np.zeros(array.shape, [("value", array.dtype), ("gap", array.real.dtype)])
    records["value"] = array
    return records["value"]


# Each gives a writeable copy with the same values.
LAYOUTS = {
    "c": lambda x: x.copy("C"),
    "fortran": lambda x: x.copy("F"),
    "rolled": lambda x: np.moveaxis(np.moveaxis(x, 0, -1).copy(), -1, 0) if x.ndim else x.copy(),
    "reversed": lambda x: _inside(x, x.shape, lambda y: y[_every(x, slice(None, None, -1))]),
    "sliced": lambda x: _inside(x, [n + 2 for n in x.shape], lambda y: y[_every(x, slice(1, -1))]),
    "strided": lambda x: _inside(x, [2 * n for n in x.shape], lambda y: y[_every(x, slice(None, None, 2))]),
    "swapped": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": lambda x: _spaced(x, x.copy("C").strides),
    "field": _field,
    "gaps": _half_item_gaps,
}


PEAK_TOOLS = """
        def mib(field):
            return int(open("/proc/self/status").read().split(field + ":")[1].split()[0]) / 1024

        def peak_of(call):
            "Its result, and the MiB that it took at its peak, with none kept from earlier calls."
            from _stc_native import lib
            lib.stc_release_workspace()
            open("/proc/self/clear_refs", "w").write("5")
            before = mib("VmRSS")
            result = call()
            return result, mib("VmHWM") - before
"""


def run_python(*arguments, cwd=None, timeout=300, **environment):
    """Run Python in a new process that can import this file."""
    search = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(search)} | environment
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, env=environment, timeout=timeout, text=True, capture_output=True)


def run_script(source, **environment):
    """Run a script that checks itself, and return what it printed."""
    preamble = "import numpy as np, stc\nfrom support import *\nrng = np.random.default_rng(0)\n"
    done = run_python("-c", preamble + textwrap.dedent(source), **environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
