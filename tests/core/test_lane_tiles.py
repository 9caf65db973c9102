"""Lane tiles: small matrices in a batch that lies innermost in memory."""

import itertools
from functools import partial

import numpy as np
import pytest
from exact import ROUTES, check_in_runs
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

SMALL_CACHES = (4 << 10, 16 << 10, 32 << 10)

pytestmark = [pytest.mark.parametrize("dtype", DTYPES), pytest.mark.usefixtures("each_kernel_strictly")]

check_lane_tiles = partial(check_in_runs, "lane tiles")


def plan_of(a, b):
    with settings.force(**ROUTES["lane tiles"]):
        return plan.of_expression(parse("ikz,jkz->ijz", [a.shape, b.shape]), (a, b), a.dtype)


def is_staged(a, b):
    found = plan_of(a, b)
    return all(found.described.nodes.choices.variants.staged)


def test_every_shape_of_tile_and_every_last_vector(rng, dtype):
    shapes = itertools.cycle(itertools.product([2, 3, 5], [2, 3, 4, 5, 7]))
    for z, (i, j) in zip(range(16, 50), shapes, strict=False):
        a, b = (LAYOUTS["sliced"](integers(rng, (side, 2 + z % 3, z), dtype)) for side in (i, j))
        check_lane_tiles(rng, "ikz,jkz->ijz", a, b)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ikz,kjz->ijz", [(3, 2, 3301), (2, 4, 3301)]),
        ("ikz,kjz->jiz", [(5, 3, 301), (3, 7, 301)]),  # the threads take columns
        ("ikz,kjz->ijz", [(2, 3, 19), (3, 2, 19)]),  # of which there are too few
        ("yikz,kyjz->iyjz", [(29, 3, 4, 21), (4, 29, 5, 21)]),
        ("aklbz,lckdz->dacbz", [(2, 3, 2, 3, 37), (2, 2, 3, 2, 37)]),
    ],
)
def test_several_blocks(rng, dtype, threads, subscripts, shapes):
    a, b = (integers(rng, shape, dtype) for shape in shapes)
    with settings.override(threads=threads), settings.force(caches=SMALL_CACHES, threads=True):
        check_lane_tiles(rng, subscripts, a, b)
        check_lane_tiles(rng, subscripts, a[::-1], b[:, ::-1])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("length", [17, 257, 3329, 3584])  # a last block may be shorter than a vector
def test_runs_that_share_the_sets_of_a_cache_are_staged(rng, dtype, threads, length):
    a, b = (integers(rng, (side, 2, 3584), dtype)[..., :length] for side in (3, 5))
    with settings.override(threads=threads), settings.force(caches=SMALL_CACHES, threads=True):
        assert is_staged(a, b)
        assert not is_staged(a[..., :17].copy(), b[..., :17].copy())
        check_lane_tiles(rng, "ikz,jkz->ijz", a, b)


@pytest.mark.parametrize("split_vectors", [False, True])
def test_only_split_vectors_fetch_into_l2(rng, pretend, dtype, split_vectors):
    pretend(split_vectors=split_vectors)
    for i, j in (2, 3), (3, 4), (5, 2):
        a, b = (integers(rng, (side, 2, 301), dtype) for side in (i, j))
        with settings.force(caches=SMALL_CACHES):
            found = plan_of(a, b)
            assert found.described.nodes.choices.variants.fetches_far == split_vectors
            check_lane_tiles(rng, "ikz,jkz->ijz", a, b)


@pytest.mark.parametrize("is_intel", [False, True])
def test_amd_with_avx512_fetches_long_runs_further_ahead(rng, pretend, dtype, is_intel):
    pretend(split_vectors=False, few_streams=is_intel)
    is_wide = native.KERNELS[settings.active().kernel].vector_bytes == 64
    a, b = (integers(rng, (side, 2, 301), dtype) for side in (3, 4))
    with settings.force(caches=SMALL_CACHES):
        found = plan_of(a, b)
        assert found.described.nodes.choices.variants.ahead[0] == (256 if is_wide and not is_intel else 128)
        check_lane_tiles(rng, "ikz,jkz->ijz", a, b)


def test_a_long_side_is_read_once_and_fetched_a_tile_ahead(rng, dtype):
    long, short = integers(rng, (700, 30, 19), dtype), integers(rng, (7, 30, 19), dtype)
    with settings.force(caches=(32 << 10, 256 << 10, 1 << 20)):
        for a, b in (long, short), (short, long):
            found = plan_of(a, b)
            variant = found.described.nodes.choices.variants
            assert variant.nc == 7 and list(variant.ahead)[:2] == [0, 3 * long.strides[0]]
            check_lane_tiles(rng, "ikz,jkz->ijz", a, b)


def test_staging_stays_within_the_cap_on_any_number_of_threads(dtype):
    a = np.empty(1 << 20, dtype)
    for side, depth in (16, 16), (16, 64), (16, 128), (16, 512), (110, 9):
        x = np.lib.stride_tricks.as_strided(a, (1024, side, depth, 1024), (1024, 4096, 1024, a.itemsize))
        with (
            settings.override(threads=256),
            settings.force(caches=(48 << 10, 16 << 20, 64 << 20), threads=True, **ROUTES["lane tiles"]),
        ):
            step = plan.of_expression(parse("yikz,yjkz->yijz", [x.shape] * 2), (x, x), x.dtype)
        variant = step.described.nodes.choices.variants
        assert variant.threads == 256 and variant.workspace <= native.lib.STC_KEPT_BYTES
        assert all(variant.staged) == (depth <= 64)


def test_an_axis_that_both_operands_lack(rng, dtype):
    a = np.broadcast_to(integers(rng, (4, 20), dtype), (3, 4, 20))
    check_lane_tiles(rng, "ikz,jkz->ijz", a, integers(rng, (5, 4, 20), dtype))


def test_values_that_are_not_finite_stay_in_their_entries(rng, dtype):
    a, b, out = (integers(rng, (5, 5, 19), dtype) for _ in "abc")
    a[3, 4, 15], b[0, 0, 18], out[1, 1, 15] = np.inf, np.nan, np.inf
    with settings.force(**ROUTES["lane tiles"]), np.errstate(all="ignore"), recorded_steps() as ran:
        want = np.einsum("ikz,kjz->ijz", a, b) + out
        stc.contract("ikz,kjz->ijz", a, b, beta=1, out=out)
    assert ran[0].route == "lane tiles"
    assert_same(np.isfinite(out), np.isfinite(want))
    assert_same(out[np.isfinite(want)], want[np.isfinite(want)])


def test_a_gram_product_is_symmetric(rng, dtype):
    x = rng.standard_normal((7, 9, 2 * 37)).astype(np.finfo(dtype).dtype).view(dtype)
    with settings.force(**ROUTES["lane tiles"]), recorded_steps() as ran:
        gram = stc.einsum("ikz,jkz->ijz", x, x)
    assert ran[0].route == "lane tiles"
    assert_same(gram, gram.swapaxes(0, 1))
