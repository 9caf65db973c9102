"""Thin zero blocks, whose large operand is scanned and multiplied in one pass."""

import numpy as np
import pytest
from exact import KERNELS, contraction_of, product, scattered
from support import DTYPES, assert_same, assert_within_promise, integers, recorded_steps

import stc
from stc_backend import settings

BY_ROWS = "ik,jk->ij"
TINY_CACHES = (1536, 8192, 16384)


def forced(**more):
    return settings.force(structure=True, one_pass=True, threads=True, routes=1, **more)


def thin_pair(rng, m=30, n=301, k=203, sectors=3, dtype="float64"):
    """Operands of "ik,jk->ij" with no zeros inside their blocks."""
    rows, columns, depths = (rng.permutation(np.arange(size) % sectors) for size in (m, n, k))
    return ((integers(rng, (len(x), k), dtype) + 4) * (x[:, None] == depths) for x in (rows, columns))


def took_one_pass(step):
    return "in one pass" in step.reason


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("threads", "caches"), [(1, None), (3, TINY_CACHES)])
def test_random_patterns_in_any_layout(kernel, dtype, threads, caches):
    """The operands' sectors need not agree, and the small one may have a narrower type."""
    rng, passes = np.random.default_rng([DTYPES.index(dtype), threads]), 0
    with settings.override(kernel=kernel, threads=threads), forced(caches=caches):
        for _ in range(24):
            sizes = 0, rng.integers(8, 90), rng.integers(100, 200), rng.integers(8, 300)
            subscripts, a, b = contraction_of(rng, sizes, (rng.choice([dtype, "float32"]), dtype))
            terms, sectors = subscripts.split("->")[0].split(","), rng.integers(2, 6)
            lengths = dict(zip("".join(terms), a.shape + b.shape, strict=True))
            charge = {label: rng.integers(sectors, size=length) for label, length in lengths.items()}
            for x, term, strays in (a, terms[0], 0), (b, terms[1], rng.choice([0, 0.01])):
                allowed = sum(np.ix_(*(charge[label] for label in term))) % sectors == 0
                x *= allowed | (rng.random(x.shape) < strays)
                x[rng.random(len(x)) < 0.1] = 0
            want = np.einsum(subscripts, a, b, optimize=True)
            alpha = [1, -2, 1 - 2j][rng.integers(2 + np.iscomplexobj(want))]
            out = scattered(rng, want.shape, want.dtype)
            out[...] = np.nan
            with np.errstate(all="raise"):
                passes += took_one_pass(product(a, b, subscripts, out=out, alpha=alpha)[1])
            assert_same(out, alpha * want)
    assert passes >= 4


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("subscripts", ["ik,jk->ij", "ik,jk->ji"])
def test_every_height_of_block_stays_within_its_rows_and_columns(rng, kernel, dtype, subscripts):
    for m in [*range(2, 100, 7), 192]:
        a, b = thin_pair(rng, m, 201 + m, 67, 2, dtype)
        want = np.einsum(subscripts, a, b)
        room = np.full(np.add(want.shape, 3), 7, dtype)
        with settings.override(kernel=kernel), forced():
            assert took_one_pass(product(a, b, subscripts, out=room[1:-2, 2:-1])[1])
        assert_same(room, np.pad(want, [(1, 2), (2, 1)], constant_values=7))


def test_a_column_joins_each_block_that_it_meets_and_no_other(rng):
    a, b = thin_pair(rng, 30, 300, 210)
    with forced():
        assert product(a, b, BY_ROWS)[1].work_left == pytest.approx(1 / 9)
        b[5], b[299] = 1, 0
        result, step = product(a, b, BY_ROWS)
        assert stc.explain("ik,jk->ij", a, b).steps[0].reason == step.reason
    assert_same(result, a @ b.T)
    assert took_one_pass(step) and (step.blocks, step.work_left) == (3, pytest.approx(301 / 300 / 9))


@pytest.mark.parametrize("depth", [0, 63, 64, 4999])
def test_a_stray_entry_is_seen_at_any_depth(rng, depth):
    a, b = thin_pair(rng, 6, 40, 5000)
    b[b[:, depth] == 0, depth] = 2.0**-30
    with forced():
        result, step = product(a, b, BY_ROWS)
    assert took_one_pass(step)
    assert_same(result, a @ b.T)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("in_large", [False, True])
def test_a_value_that_is_not_finite_gives_the_dense_product(rng, bad, in_large):
    """In the last line, and at a depth of no block."""
    a, b = thin_pair(rng)
    a[:, 7] = b[:, 7] = 0
    (b if in_large else a)[-1, 7] = bad
    with forced(), np.errstate(invalid="ignore"):
        result, step = product(a, b, BY_ROWS)
        assert_same(result, np.einsum("ik,jk->ij", a, b))
    assert step.structure == "" and np.isnan(result).sum() == len(a if in_large else b)


def test_an_overflow_is_heeded(rng):
    a, b = thin_pair(rng)
    with forced(), recorded_steps() as steps, pytest.warns(RuntimeWarning, match="overflow"):
        stc.matmul(a * 1e200, b.T * 1e200)
    assert took_one_pass(steps[-1])


@pytest.mark.parametrize(
    ("m", "sectors", "beta"), [(30, 3, 2), (194, 2, 0), (65, 65, 0)], ids=["beta", "tall", "many"]
)
def test_other_blocks_take_two_passes(rng, m, sectors, beta):
    a, b = thin_pair(rng, m, sectors=sectors)
    with forced():
        result, step = product(a, b, BY_ROWS, out=np.ones((m, len(b))), beta=beta)
    assert_same(result, a @ b.T + beta)
    assert step.blocks == sectors and not took_one_pass(step)


@pytest.mark.parametrize("dtype", DTYPES)
def test_results_keep_the_promise_and_do_not_depend_on_the_threads(rng, dtype):
    a, b = (x * rng.uniform(1, 2, x.shape).astype(dtype) for x in thin_pair(rng, 50, 1001, 900, dtype=dtype))
    results = []
    for threads in 1, 2, 5:
        with settings.override(threads=threads), forced():
            result, step = product(a, b, BY_ROWS)
        assert took_one_pass(step)
        results.append(result)
        assert_same(result, results[0])
    assert_within_promise(results[0], a, b.T)


def test_the_model_takes_one_pass_by_itself(rng):
    a, b = thin_pair(rng, 120, 4000, 1000, 8)
    with settings.force(caches=(32 << 10, 1 << 20, 32 << 20)):
        result, step = product(a, b, BY_ROWS)
        assert not took_one_pass(product(a, b, BY_ROWS, out=np.zeros_like(result), beta=1)[1])
    assert took_one_pass(step) and step.blocks == 8
    assert_same(result, a @ b.T)
