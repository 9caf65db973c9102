"""Operands whose few non-zeros are multiplied one by one."""

import numpy as np
import pytest
from exact import KERNELS, block_pair, check, contraction_of, product
from support import DTYPES, assert_same, assert_within_promise, integers, recorded_steps

import stc
from stc_backend import settings


def forced():
    return settings.force(structure=True, sparse=1, threads=True, routes=1)


def sparse(rng, shape, density, dtype="float64"):
    return (integers(rng, shape, dtype) + 4) * (rng.random(shape) < density)


def went_one_by_one(step):
    return "one by one" in step.reason


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("threads", [1, 3])
def test_random_patterns_in_any_layout(kernel, dtype, threads):
    rng, taken = np.random.default_rng([DTYPES.index(dtype), threads]), 0
    with settings.override(kernel=kernel, threads=threads), forced():
        for _ in range(10):
            sizes = rng.choice([0, 0, 3]), *rng.integers(8, 200, 3)
            dtypes = rng.permutation([dtype, rng.choice([dtype, "float32", "float64"])])
            subscripts, a, b = contraction_of(rng, sizes, dtypes)
            for x in a, b:
                x *= rng.random(x.shape) < rng.choice([0.002, 0.02, 0.1])
            with np.errstate(all="raise"):
                taken += went_one_by_one(check(rng, subscripts, a, b))
    assert taken >= 7


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_full_lines_are_taken_whole_and_the_work_is_counted(rng, orders):
    a, b = sparse(rng, (150, 140), 0.02), sparse(rng, (140, 130), 0.02)
    a[:, [0, -1]] = a[-1] = b[[0, -1]] = b[:, -1] = 3
    a, b = map(np.asarray, (a, b), (None, None), orders)
    with forced():
        result, step = product(a, b)
        assert stc.explain("ik,kj->ij", a, b).steps[0].reason == step.reason
    assert_same(result, a @ b)
    assert went_one_by_one(step)
    assert step.work_left == pytest.approx((a != 0).sum(0) @ (b != 0).sum(1) / (150 * 140 * 130))


@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize("swapped", [False, True])
def test_one_non_zero_past_the_room_is_not_lost(rng, extra, swapped):
    a, b = np.zeros((200, 200)), sparse(rng, (200, 200), 0.01)
    a.flat[rng.permutation(a.size)[: 32 * 400 + extra]] = 1
    a, b = (b, a) if swapped else (a, b)
    with forced():
        result, step = product(a, b)
    assert_same(result, a @ b)
    assert went_one_by_one(step) == (not extra)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_meets_the_zeros(rng, bad):
    a, b = sparse(rng, (2, 100, 100), 0.02)
    a[:, 7], b[7, 99] = 0, bad
    with forced(), np.errstate(invalid="ignore"):
        result, step = product(a, b)
    assert np.isnan(result[:, 99]).all() and np.isfinite(result[:, :99]).all() and not step.structure


@pytest.mark.parametrize(("dtype", "large"), [("float32", 1e30), ("float64", 1e200)])
def test_an_overflow_is_heeded(rng, dtype, large):
    a = sparse(rng, (100, 100), 0.02, dtype) * large
    with forced(), recorded_steps() as steps, pytest.warns(RuntimeWarning, match="overflow"):
        result = stc.matmul(a, a)
    assert went_one_by_one(steps[-1])
    assert_same(result, np.where((a != 0) @ (a != 0), np.inf, 0).astype(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_gram_product_is_symmetric_and_keeps_the_promise(rng, dtype):
    a = sparse(rng, (90, 120), 0.3, dtype) * rng.uniform(-2, 2, (90, 120)).astype(dtype)
    with forced():
        result, step = product(a, a, "ik,jk->ij")
    assert went_one_by_one(step)
    assert_same(result, result.T)
    assert_within_promise(result, a, a.T)


def test_each_long_entry_of_a_batch_has_its_own_non_zeros(rng):
    a, b = sparse(rng, (2, 3, 500, 500), 0.01)
    a[1] = b[1] = 1
    with settings.force(structure=True, sparse=1):
        result, step = product(a, b, "bik,bkj->bij")
    assert_same(result, a @ b)
    assert went_one_by_one(step) and step.work_left == pytest.approx(1 / 3, abs=0.001)


def test_the_model_takes_them_only_where_they_are_few(rng):
    band = np.triu(np.tril(np.ones((700, 700)), 2), -2)
    with settings.override(threads=1), settings.force(routes=1):
        for a, b in (band, band), sparse(rng, (2, 700, 700), 0.01):
            result, step = product(a, b)
            assert_same(result, a @ b)
            assert went_one_by_one(step)
        for a, b in sparse(rng, (2, 700, 700), 0.2), block_pair(rng, 700, 25), (band, band + 1):
            assert not went_one_by_one(product(a, b)[1])
