"""Paired products. Only auto takes them, so it is left no other choice, on any CPU that can run them."""

import itertools

import numpy as np
import pytest
from exact import PAIRED_KERNELS, check, random_contraction, scattered
from support import DTYPES, assert_within_promise, integers, recorded_steps

import stc
from stc_backend import native, settings

REAL_DTYPES = ["float32", "float64"]
TABLES = [(0, 0), (1, 0), (2, 0), (1, 1), (1, 2), (1, 3)]  # as levels and scheme


@pytest.fixture(autouse=True, params=PAIRED_KERNELS)
def only_paired(request):
    with settings.override(kernel=request.param), settings.force(strassen=True, paired=True):
        yield


def only(algorithm, levels, **switches):
    return settings.force(variants=1 << 3 * levels + native.ALGORITHMS.index(algorithm), **switches)


def product(a, b):
    with recorded_steps() as steps:
        result = stc.einsum("ij,jk->ik", a, b)
    return result, steps[-1]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("algorithm", ["abc", "ab"])
@pytest.mark.parametrize(("levels", "scheme"), TABLES)
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_random_tensors(dtype, algorithm, levels, scheme):
    rng = np.random.default_rng([DTYPES.index(dtype), levels, scheme, len(algorithm)])
    for threads in 1, 3, 3:
        with settings.override(threads=threads, accuracy="normwise"), only(algorithm, levels, scheme=scheme):
            ran = check(rng, *random_contraction(rng, dtype, smallest=20, largest=130))
        assert "paired" in ran.route and ran.levels == levels


@pytest.mark.parametrize("dtype", REAL_DTYPES)
def test_every_edge_of_a_tile_and_of_a_turn(rng, dtype):
    """What a larger product has left in the panels must raise no flag."""
    with stc.options(accuracy="normwise"), only("abc", 0), np.errstate(all="raise"):
        for turn, (m, n) in enumerate(
            itertools.product([3, 4, 5, 8, 9, 13, 17, 25, 33, 49, 65], range(2, 16))
        ):
            with stc.options(algorithm="classical"):
                stc.einsum("ij,jk", *np.full((2, 50, 50), np.nan, dtype))
            a, b = (abs(integers(rng, (side, 1 + turn % 35), dtype)) + 1 for side in (m, n))
            with recorded_steps() as ran:
                np.testing.assert_array_equal(stc.matmul(a, b.T), a @ b.T, strict=True)
            assert "paired" in ran[0].route


@pytest.mark.parametrize("dtype", REAL_DTYPES)
@pytest.mark.parametrize(("algorithm", "levels"), [("abc", 0), ("ab", 1)])
def test_sizes_past_the_real_blocks(rng, dtype, algorithm, levels):
    with stc.options(accuracy="normwise"), only(algorithm, levels):
        for m, n, k in (4099, 37, 35), (29, 4103, 33), (503, 511, 1153):
            m, n, k = m << levels, n << levels, k << levels
            ran = check(rng, "ik,kj->ij", integers(rng, (m, k), dtype), integers(rng, (k, n), dtype))
            assert "paired" in ran.route


@pytest.mark.parametrize(("first", "second"), [("f4", "f8"), ("f8", "f4")])
def test_mixed_precisions(rng, first, second):
    with stc.options(accuracy="normwise"):
        assert "paired" in check(rng, *random_contraction(rng, first, second, smallest=20)).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("units", [(1e12, 1e-12), (1e-12, 1e12), (1e-11, 1), (1.4, 1)])
@pytest.mark.parametrize("levels", [0, 1])
def test_operands_in_different_units(rng, dtype, units, levels):
    parts = rng.uniform(-1, 1, (2, 2, 101, 1201))
    a, b = (parts[0] + 1j * parts[1] if "complex" in dtype else parts[0]) * np.array(units)[:, None, None]
    a, b = a.astype(dtype), b.T.astype(dtype)
    with only("abc", levels), np.errstate(all="raise"):
        result, step = product(a, b)
    assert "paired" in step.route
    assert_within_promise(result, a, b)


@pytest.mark.parametrize("accuracy", ["guarded", "normwise"])
@pytest.mark.parametrize("units", [(1e17, 1e-3), (1e-25, 1e10), (0, 1)])
def test_operands_whose_squares_leave_the_range(rng, accuracy, units):
    """Either operand may be the one that the other is scaled to."""
    a, b = (rng.uniform(1, 2, (200, 200)).astype("f4") * np.float32(unit) for unit in units)
    routes = []
    for x, y in (a, b), (b, a):
        with stc.options(accuracy=accuracy), only("abc", 0):
            result, step = product(x, y)
        routes.append(step.route)
        assert_within_promise(result, x, y)
    assert not all("paired" in route for route in routes)


@pytest.mark.parametrize("dtype", REAL_DTYPES)
@pytest.mark.parametrize("levels", [0, 1])
def test_rows_and_columns_in_different_units_are_scaled(rng, dtype, levels):
    a, b = rng.uniform(1, 2, (2, 515, 515))
    units = np.logspace(-6, 6, 515)
    a, b = (a * units[:, None]).astype(dtype), (b * rng.permutation(units)).astype(dtype)
    with only("abc", levels, scaling=True):
        result, step = product(a, b)
    assert "paired" in step.route and "scaled" in step.route
    assert_within_promise(result, a, b)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("algorithm", ["abc", "ab"])
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_gram_products(rng, dtype, algorithm):
    for subscripts, shape in [("ik,jk->ij", (131, 70)), ("bkai,bkcj->jbica", (2, 900, 7, 9))]:
        x = scattered(rng, shape, dtype)
        with settings.override(threads=3, accuracy="normwise"), only(algorithm, 0, routes=1):
            ran = check(rng, subscripts, x, x)
        assert ran.structure == "Gram" and "paired" in ran.route


@pytest.mark.parametrize("dtype", REAL_DTYPES)
def test_the_guard_judges_a_gram_product(rng, dtype):
    x = rng.uniform(1, 2, (301, 515)).astype(dtype)
    in_units, sparse = x * np.logspace(-6, 6, 301, dtype=dtype)[:, None], x * (rng.random(x.shape) < 0.05)
    for a, route in (x, "paired"), (in_units, "paired, scaled"), (sparse, ""):
        with only("abc", 0, scaling=True):
            result, step = product(a, a.T)
        assert step.structure == "Gram" and step.route.endswith(route)
        assert step.guarded == ("paired" not in step.route) == (a is sparse)
        assert (result == result.T).all()
        assert_within_promise(result, a, a.T)


def test_three_real_products_are_not_paired_across_units(rng):
    a, b = rng.normal(size=(2, 515, 515)) + 1j * rng.normal(size=(2, 515, 515))
    with only("abc", 0):
        assert "3 real products, paired" in product(a, b)[1].route
        assert product(a * np.logspace(-6, 6, 515)[:, None], b)[1].guarded
