"""Small operands and results whose layout suits no fast route, and which a step therefore copies."""

import numpy as np
import pytest
from support import DTYPES, assert_same, integers, recorded_steps

import stc
from stc_backend import settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse
from stc_backend.native.machine import Rates

SUBSCRIPTS, SHAPE = "zki,zkj->ijz", (100, 200, 12)


@pytest.fixture(autouse=True)
def known_machine(pretend):
    pretend(Rates(), slow_moves=False, slow_streaming=False, few_streams=False, split_vectors=False)
    with (
        settings.override(kernel="portable", threads=2),
        settings.force(caches=(32 << 10, 512 << 10, 32 << 20)),
    ):
        yield


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("alpha", "beta"), [(1, 0), (-2, 0), (1, 1), (3, -2)])
def test_the_copy_applies_both_factors(rng, dtype, alpha, beta):
    a, b = integers(rng, SHAPE, dtype), integers(rng, SHAPE, dtype)
    room = integers(rng, (13, 12, 102), dtype)
    want, out = room.copy(), room[1:, ::-1, 1:-1]
    want[1:, ::-1, 1:-1] = alpha * np.einsum(SUBSCRIPTS, a, b) + beta * out
    if not beta:
        out[...] = np.nan
    with recorded_steps() as ran:
        stc.contract(SUBSCRIPTS, a, b, alpha=alpha, beta=beta, out=out)
    assert_same(room, want)
    (report,) = ran
    assert report.route.endswith(", buffered") and (report.batch, report.m, report.k) == (100, 12, 200)


def test_only_a_given_layout_takes_a_buffer(rng):
    a, b = integers(rng, SHAPE), integers(rng, SHAPE)
    with recorded_steps() as ran:
        results = [
            stc.einsum(SUBSCRIPTS, a, b, **options) for options in ({"order": "C"}, {}, {"order": "F"})
        ]
    for result in results:
        assert_same(result, np.einsum(SUBSCRIPTS, a, b))
    assert results[0].flags.c_contiguous
    assert ["buffered" in report.route for report in ran] == [True, False, False]


@pytest.mark.parametrize(("entries", "is_buffered"), [(3600, True), (3700, False)])
def test_a_buffer_takes_at_most_4_mib(entries, is_buffered):
    a = np.ones((entries, *SHAPE[1:]))
    with recorded_steps() as ran:
        assert (stc.einsum(SUBSCRIPTS, a, a.copy(), order="C") == SHAPE[1]).all()
    assert ("buffered" in ran[0].route) == is_buffered


def test_the_last_step_of_a_path_takes_one(rng):
    a, b, scales = integers(rng, SHAPE), integers(rng, SHAPE), integers(rng, SHAPE[:2])
    call = "zki,zk,zkj->ijz", a, scales, b
    with recorded_steps() as ran:
        result = stc.einsum(*call, order="C", optimize=["einsum_path", (0, 1), (0, 1)])
    assert_same(result, np.einsum(*call))
    assert ["buffered" in report.route for report in ran] == [False, True]


def test_a_buffered_gram_product_is_exactly_symmetric(rng):
    x = integers(rng, SHAPE, "complex64") * rng.random(SHAPE, "float32")
    with recorded_steps() as ran:
        result = stc.einsum(SUBSCRIPTS, x, x, order="C")
    assert_same(result, result.swapaxes(0, 1))
    assert "buffered" in ran[0].route and "mirrored" in ran[0].reason


def copied_bytes(subscripts, a, b):
    found = plan.of_expression(parse(subscripts, [a.shape, b.shape]), (a, b), a.dtype)
    return found.described.intermediate_bytes


def test_a_thin_product_copies_its_small_operand_in_the_large_ones_order(rng):
    a, b = integers(rng, (200, 16, 300)), integers(rng, (300, 4, 16))
    assert copied_bytes("ikz,zjk->ijz", a, b) == b.nbytes
    assert copied_bytes("ikz,jkz->ijz", a, b.transpose(1, 2, 0).copy()) == 0
    assert_same(stc.einsum("ikz,zjk->ijz", a, b), np.einsum("ikz,zjk->ijz", a, b))


@pytest.mark.parametrize(
    ("uses", "side", "is_copied"), [(16, 2000, True), (16, 2100, False), (3, 500, False)]
)
def test_a_copy_takes_at_most_16_mib_and_a_quarter_of_the_other(uses, side, is_copied):
    a, b = np.empty((side, 1024)), np.empty((uses, 1024, side))  # never read
    assert copied_bytes("zk,jkz->jz", a, b) == a.nbytes * is_copied
