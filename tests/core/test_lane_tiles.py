"""Lane tiles: small matrices in a batch that lies innermost in memory."""

import itertools

import numpy as np
import pytest
from exact import ROUTES, check
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

SMALL_CACHES = (4 << 10, 16 << 10, 32 << 10)

pytestmark = [pytest.mark.parametrize("dtype", DTYPES), pytest.mark.usefixtures("each_kernel_strictly")]


def check_lane_tiles(rng, subscripts, a, b):
    """Also into a C whose batch is a run of memory, as `check` gives it few of those."""
    with settings.force(**ROUTES["lane tiles"]):
        assert check(rng, subscripts, a, b).route == "lane tiles"
        want = np.einsum(subscripts, a, b)
        for alpha, beta in (1, 0), (1, 1), (-2, 0), (1 - 2j, 2j) if want.dtype.kind == "c" else (2, 3):
            room = integers(rng, (*want.shape[:-1], want.shape[-1] + 2), want.dtype)
            out, expected = room[..., 1:-1], room.copy()
            expected[..., 1:-1] = alpha * want + beta * out
            if not beta:
                out[...] = np.nan
            with recorded_steps() as ran, np.errstate(all="raise"):
                stc.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out)
            assert_same(room, expected)
            assert ran[-1].route == "lane tiles"


def is_staged(a, b):
    with settings.force(**ROUTES["lane tiles"]):
        found = plan.of_expression(parse("ikz,jkz->ijz", [a.shape, b.shape]), (a, b), a.dtype)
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
