"""The looks that decide whether to scan for zero blocks."""

import numpy as np
import pytest
from support import DTYPES, assert_same, integers, recorded_steps

import stc
from stc_backend import settings
from stc_backend.core.reports import FRUITLESS_SCAN

SIDE = 24 * 24
ROW, COLUMN = np.indices((SIDE, SIDE))
APART = abs(ROW - COLUMN)
CONNECTED = {
    "two diagonals": (COLUMN == ROW) | (COLUMN == ROW + 1),
    "a band": APART <= 10,
    "a band with no diagonal": (APART == 1) | (APART == 2),
    "a band with holes": (APART <= 20) & (np.random.default_rng(0).random(APART.shape) < 0.5),
    "a grid's Laplacian": (APART == 24) | (APART <= 1) & (ROW // 24 == COLUMN // 24),
    "a triangle": ROW >= COLUMN,
    "scattered": np.random.default_rng(0).random(APART.shape) < 0.03,
}
SPLIT = {
    "a band that breaks": ((APART <= 10) & (ROW // 192 == COLUMN // 192), 3),
    "a band of two sectors": ((APART <= 10) & (APART % 2 == 0), 2),
    "a band of neighbours only": (APART == 1, 2),
}


@pytest.fixture(autouse=True)
def one_packed_thread():
    """The looks take a share of the product's time, so many threads or a fast BLAS would cut them short."""
    with settings.override(threads=1), settings.force(routes=1, sparse=-1):
        yield


def filled(rng, pattern, dtype="float64", order="C"):
    return np.asarray((integers(rng, pattern.shape, dtype) + 5) * pattern, dtype, order)


def step_of_product(a, b):
    with recorded_steps() as steps, np.errstate(all="raise"):
        assert_same(stc.einsum("ik,kj->ij", a, b), a @ b)
    return steps[0]


def was_scanned(step):
    return bool(step.structure) or FRUITLESS_SCAN in step.reason


@pytest.mark.parametrize("name", CONNECTED)
@pytest.mark.parametrize(("dtype", "order"), list(zip(DTYPES, "CFFC", strict=True)))
def test_one_component_is_not_scanned(rng, name, dtype, order):
    a, b = (filled(rng, CONNECTED[name], dtype, order) for _ in "ab")
    assert not was_scanned(step_of_product(a, b))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("other", [APART >= 0, APART <= 3], ids=["dense", "a band"])
def test_a_diagonal_or_a_permutation_beside_one_component_is_not_scanned(rng, order, other):
    whole = filled(rng, other)
    for pattern in APART == 0, rng.permutation(APART == 0):
        sparse = filled(rng, pattern, order=order)
        assert not was_scanned(step_of_product(whole, sparse))
        assert not was_scanned(step_of_product(sparse, whole))


@pytest.mark.parametrize("name", SPLIT)
def test_a_band_that_falls_apart_is_split(rng, name):
    pattern, blocks = SPLIT[name]
    assert step_of_product(filled(rng, pattern), filled(rng, pattern)).blocks == blocks


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_depths_that_only_one_operand_uses_drop_out(rng, orders):
    a = filled(rng, np.ones((500, 1200), bool), order=orders[0])
    b = filled(rng, np.triu(np.ones((1200, 300), bool)), order=orders[1])
    assert step_of_product(a, b).work_left == 0.25


def test_a_scan_that_finds_nothing_is_reported(rng):
    pattern = (APART % 2 == 0) | (ROW == 5) & (COLUMN == 6)
    step = step_of_product(filled(rng, pattern), filled(rng, pattern))
    assert not step.structure and FRUITLESS_SCAN in step.reason


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("step", [2, -1])
@pytest.mark.parametrize("name", ["a band", "scattered"])
def test_operands_with_gaps_or_reversed_are_looked_at_too(rng, dtype, step, name):
    a = np.full((SIDE, 2 * SIDE), np.nan, dtype)[:, ::step][:, :SIDE]
    a[...] = filled(rng, CONNECTED[name], dtype)
    assert not was_scanned(step_of_product(a, a))


@pytest.mark.parametrize("depth", range(200, 260, 10))
def test_a_look_at_an_infinity_raises_no_flag(rng, depth):
    a, b = (filled(rng, rng.random(APART.shape) < share, order="F") for share in (0.01, 0.03))
    a[:, depth], b[depth] = 1, np.inf
    a[0, 0] = np.nan  # without one in the result, the flag would be dropped anyway
    with np.errstate(all="raise"):
        assert np.isposinf(stc.einsum("ik,kj->ij", a, b, optimize=True)[1:]).all()
