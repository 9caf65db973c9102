"""Floating-point modes and flags, on every thread of a call."""

import ctypes
import ctypes.util
import platform
import warnings

import numpy as np
import opt_einsum as oe
import pytest
from support import DTYPES, assert_same, integers

import stc
from stc_backend import settings

PRODUCTS = {
    "matmul": stc.matmul,
    "tensordot": lambda a, b: stc.tensordot(a, b, 1),
    "vecdot": lambda a, b: stc.vecdot(a, b.T),
    "backend": lambda a, b: oe.contract("ij,jk->ik", a, b, backend="stc"),
    "einsum with a path": lambda a, b: stc.einsum("ij,jk", a, b, optimize=True),
}


@pytest.fixture(autouse=True)
def three_threads(tiny_threads):
    with settings.override(threads=3):
        yield


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize(
    ("kind", "x", "y"), [("over", 1e200, 1e200), ("under", 1e-200, 1e-200), ("invalid", np.inf, 0)]
)
@pytest.mark.parametrize("corner", [0, -1])
def test_errstate_is_heeded_whichever_thread_meets_the_value(name, kind, x, y, corner):
    a, b = np.ones((2, 300, 300))
    a[corner] = 0
    a[corner, corner], b[corner, corner] = x, y
    with np.errstate(**{kind: "raise"}), pytest.raises(FloatingPointError, match=kind):
        PRODUCTS[name](a, b)
    with np.errstate(**{kind: "warn"}), pytest.warns(RuntimeWarning, match=kind):
        PRODUCTS[name](a, b)
    with np.errstate(all="raise"):
        stc.einsum("ij,jk", a, b)  # as NumPy's, which looks at no flag without a path
        assert (PRODUCTS[name](*np.ones((2, 300, 300))) == 300).all()


@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_neither_padding_nor_a_scan_raises_a_flag(dtype):
    a, b = np.ones((2, 301, 301), dtype)
    with np.errstate(all="raise"), settings.force(strassen=True, structure=True):
        stc.matmul(a * np.sqrt(np.finfo(dtype).max) * 4, b)
        a[-1, -1] = np.inf
        assert np.isinf(stc.matmul(a, b)[-1]).all()


def test_a_harmless_underflow_keeps_the_path(steps):
    bell = np.exp(-(np.subtract.outer(*[np.arange(60.0)] * 2) ** 2))
    with warnings.catch_warnings(action="error"):
        stc.einsum("ij,jk,kl->il", bell, bell, bell)
    assert [step.algorithm for step in steps] == ["classical"] * 2


@pytest.mark.skipif(platform.machine() != "x86_64", reason="knows x86's rounding modes")
def test_every_thread_rounds_as_its_caller_does():
    libm, upward = ctypes.CDLL(ctypes.util.find_library("m")), 0x800
    a, b = np.ones((600, 2)), np.array([[1.0] * 600, [2.0**-60] * 600])
    assert (stc.matmul(a, b) == 1).all()
    libm.fesetround(upward)
    try:
        results = [stc.matmul(a, b) for _ in range(20)]
    finally:
        libm.fesetround(0)
    assert (np.array(results) > 1).all() and (stc.matmul(a, b) == 1).all()


@pytest.mark.parametrize(
    "keywords",
    [
        lambda: {"order": "F"},
        lambda: {"dtype": "c16"},
        lambda: {"dtype": "f4"},
        lambda: {"dtype": "f4", "casting": "safe"},
        lambda: {"out": np.empty((3, 5, 6), "f4")},
        lambda: {"out": np.empty((3, 5, 6), int)},
        lambda: {"out": np.empty((2, 3, 5, 6))},
        lambda: {"out": np.empty((3, 6, 5))},
    ],
)
def test_matmul_takes_numpys_keywords(rng, keywords):
    a, b = integers(rng, (3, 5, 4)), integers(rng, (4, 6))
    try:
        expected = np.matmul(a, b, **keywords())
    except (TypeError, ValueError) as error:
        with pytest.raises(type(error)):
            stc.matmul(a, b, **keywords())
    else:
        given = keywords()
        result = stc.matmul(a, b, **given)
        assert_same(result, expected)
        assert result is given.get("out", result) and result.flags.f_contiguous >= expected.flags.f_contiguous
