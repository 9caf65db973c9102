"""Random calls through each way in, against the plain client: value, type, error and peak memory.

Operands are small integers times powers of two, so every order of summation gives the same bits, unless a
value leaves its type's range. `STC_TEST_CALLS` sets the length of the run.
"""

import os
import tracemalloc
import warnings

import numpy as np
import opt_einsum as oe
import pytest
from support import LAYOUTS, integers, kernel_steps

import stc

CALLS = int(os.environ.get("STC_TEST_CALLS", 400))
DTYPES = ["f8"] * 6 + ["f4"] * 3 + ["c16", "c8", "i8", "i1", "?", "g"]
SPARE_BYTES = 256 << 10


def array(rng, shape, dtype, extreme):
    x = integers(rng, shape, dtype)
    if extreme and x.dtype.kind in "fc" and x.dtype != "g":
        x *= 2.0 ** (int(rng.integers(-1, 2)) * np.finfo(x.dtype).maxexp * 5 // 8)
    return LAYOUTS[rng.choice(["c", "c", *LAYOUTS])](x)


def operands_for(rng, terms, extreme=False):
    sizes = dict(zip("abcde", rng.choice([1, 2, 3, 5, 8, 9], 5), strict=True))
    common = rng.choice(DTYPES)
    shapes = [[rng.choice([sizes[x], 1, 0, 4], p=[0.96, 0.03, 0.005, 0.005]) for x in term] for term in terms]
    return [
        array(rng, shape, common if extreme or rng.random() < 0.8 else rng.choice(DTYPES), extreme)
        for shape in shapes
    ]


def term(rng, most=4):
    return "".join(rng.choice(list("abcde"), rng.integers(most), replace=rng.random() < 0.1))


def some(rng, **choices):
    return {name: values[rng.integers(len(values))] for name, values in choices.items() if rng.random() < 0.2}


def einsum_call(rng, paths=(), extreme=False):
    terms = [term(rng) for _ in range(rng.choice([1, 2, 2, 2, 3, 4]))]
    used = sorted(set("".join(terms)))
    output = "".join(rng.permutation(used)[: rng.integers(len(used) + 1)])
    keywords = some(rng, order="CFAK", dtype=["f8", "c16", "f4"], casting=["safe", "same_kind", "no"])
    keywords = {} if extreme else keywords | ({"optimize": paths[rng.integers(len(paths))]} if paths else {})
    return (
        ",".join(terms) + rng.choice([f"->{output}", ""], p=[0.8, 0.2]),
        *operands_for(rng, terms, extreme),
    ), keywords


def tensordot_call(rng):
    a, b = ("".join(dict.fromkeys(term(rng, 5))) for _ in "ab")
    axes = [[own.index(x) - len(own) * int(rng.integers(2)) for x in a if x in b] for own in (a, b)]
    return (*operands_for(rng, (a, b), rng.random() < 0.2), axes), {}


def matmul_call(rng, keywords=True):
    terms = rng.choice(["b", "ab", "dab", "edab"]), rng.choice(["b", "bc", "dbc"])
    return operands_for(rng, terms, rng.random() < 0.2), some(
        rng, order="CFK", dtype=["c16"]
    ) if keywords else {}


def patched(function):
    def call(*args, **kwargs):
        with stc.patch():
            return function(*args, **kwargs)

    return function, call


PATHS = [False, True, "optimal", ("greedy", 20)]
WAYS = {
    "stc.einsum": (np.einsum, stc.einsum, einsum_call),
    "stc.tensordot": (np.tensordot, stc.tensordot, tensordot_call),
    "stc.matmul": (np.matmul, stc.matmul, matmul_call),
    "backend": (
        oe.contract,
        lambda *args: oe.contract(*args, backend="stc"),
        lambda rng: (einsum_call(rng)[0], {}),
    ),
    "patched einsum": (*patched(np.einsum), lambda rng: einsum_call(rng, PATHS)),
    "patched einsum near overflow": (*patched(np.einsum), lambda rng: einsum_call(rng, extreme=True)),
    "patched tensordot": (*patched(np.tensordot), tensordot_call),
    "patched matmul": (*patched(np.matmul), matmul_call),
    "patched dot": (*patched(np.dot), lambda rng: matmul_call(rng, keywords=False)),
}


def outcome(function, args, kwargs):
    """The result or the error, and the peak of NumPy's memory."""
    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            result = function(*args, **kwargs)
    except Exception as error:
        result = error
    return result, tracemalloc.get_traced_memory()[1] - before


def assert_agree(got, expected, is_patch, context):
    if isinstance(expected, Exception):
        assert isinstance(got, type(expected) if is_patch else ValueError | TypeError), context
        assert not is_patch or str(got) == str(expected), context
        return
    assert type(got) is type(expected), context
    # Where NumPy's own order of multiplying loses a term to the range, the true value is welcome.
    sound = (
        np.isfinite(expected) & ((expected != 0) | (np.asarray(got) == 0)) if context.endswith("*") else ...
    )
    np.testing.assert_array_equal(np.asarray(got)[sound], np.asarray(expected)[sound], context, strict=True)
    if is_patch:
        assert got.flags.c_contiguous >= expected.flags.c_contiguous, context
        assert got.flags.f_contiguous >= expected.flags.f_contiguous, context


@pytest.mark.parametrize("way", WAYS)
def test_against_the_plain_client(way, no_thresholds):
    theirs, ours, draw = WAYS[way]
    tracemalloc.start()
    try:
        with kernel_steps() as steps:
            for seed in range(CALLS):
                rng = np.random.default_rng(seed)
                args, kwargs = draw(rng)
                expected, their_peak = outcome(theirs, args, kwargs)
                arrays = [x for x in args if isinstance(x, np.ndarray)]
                is_extreme = any(x.size and not 1e-9 < (abs(x).max() or 1) < 1e9 for x in arrays)
                got, _ = outcome(ours, args, kwargs)
                assert_agree(got, expected, "patched" in way, f"seed {seed}" + "*" * is_extreme)
                assert outcome(ours, args, kwargs)[1] <= their_peak + SPARE_BYTES, seed
    finally:
        tracemalloc.stop()
    assert len(steps) > CALLS // 4
