"""The direct route: every shape of tile, its blocks, and an A that it stages."""

from functools import partial

import numpy as np
import pytest
from exact import ROUTES, block_pair, check, check_in_runs
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

SMALL_CACHES = (4 << 10, 16 << 10, 32 << 10)

pytestmark = [pytest.mark.parametrize("dtype", DTYPES), pytest.mark.usefixtures("each_kernel_strictly")]

check_direct = partial(check_in_runs, "direct")


def test_every_shape_of_tile(rng, dtype):
    for turn, m in enumerate([2, 3, 4, 5, 7, 8, 9, 12, 15, 16, 17, 24, 31, 33, 48, 50, 64, 67]):
        for n in 2 + turn % 7, 2 + (turn + 3) % 7, 9 + turn:
            a, b = (LAYOUTS["sliced"](integers(rng, shape, dtype)) for shape in [(3, 2, m), (3, 2, n)])
            check_direct(rng, "zki,zkj->zji", a, b[..., ::-1])  # only the first can be A


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("subscripts", "shapes", "splits"),
    [
        ("zik,zkj->zij", [(700, 5, 3), (700, 3, 6)], False),
        ("yzki,zyjk->zyji", [(7, 50, 4, 9), (50, 7, 3, 4)], False),
        ("zki,kj->zji", [(301, 7, 19), (7, 5)], False),  # the entries share B
        ("ki,kj->ji", [(3001, 10), (3001, 11)], True),
        ("zki,zjk->ji", [(900, 3, 7), (900, 5, 3)], True),  # in runs shorter than a block
        ("zki,zjk->ji", [(9, 211, 7), (9, 5, 211)], True),  # and longer
        ("yzki,zjky->ji", [(13, 37, 3, 7), (37, 5, 3, 13)], True),
        ("xyzki,zyxkj->ji", [(11, 23, 3, 2, 5), (3, 23, 11, 2, 4)], True),  # blocks end with their axis
        ("xyzki,zyxkj->xyzji", [(5, 29, 3, 2, 5), (3, 29, 5, 2, 4)], False),
        ("zki,zkj->zji", [(2, 2000, 4), (2, 2000, 3)], True),
    ],
)
def test_several_blocks(rng, dtype, threads, subscripts, shapes, splits):
    with settings.override(threads=threads), settings.force(caches=SMALL_CACHES, threads=True):
        route = check_direct(rng, subscripts, *(integers(rng, shape, dtype) for shape in shapes))
    assert ("split k" in route) == (splits and threads > 1)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("output", ["zji", "ji"])
def test_short_rows_along_k_are_staged(rng, dtype, threads, output):
    with settings.override(threads=threads), settings.force(caches=SMALL_CACHES, threads=True):
        for entries, m, depth in (2, 3, 3), (101, 3, 2), (50, 7, 5), (33, 20, 9), (9, 5, 17), (3, 33, 40):
            a, b = (integers(rng, (entries, rows, depth), dtype) for rows in (m, 4))
            check_direct(rng, f"zik,zjk->{output}", a, b)
            check_direct(rng, f"zik,zjk->{output}", LAYOUTS["sliced"](a), b[::-1])


@pytest.mark.parametrize(("entries", "depth", "threads"), [(1, 60, 1), (3, 60, 3), (9, 60, 5), (1, 200, 3)])
def test_only_threads_with_work_are_counted(rng, dtype, entries, depth, threads):
    """Or the model would count on idle ones, and prefer this route to those that cut a matrix."""
    a, b = (integers(rng, (entries, depth, 40), dtype) for _ in "ab")
    with settings.override(threads=8), settings.force(caches=SMALL_CACHES, threads=True, **ROUTES["direct"]):
        assert check(rng, "zki,zkj->zji", a, b).threads == threads


@pytest.mark.parametrize(("layout", "is_fetched"), [("c", True), ("apart", False), ("backwards", False)])
def test_only_a_block_that_is_one_stretch_of_memory_is_fetched(rng, dtype, layout, is_fetched):
    a, b = integers(rng, (900, 4, 7), dtype), integers(rng, (900, 4, 3), dtype)
    a = {"c": a, "apart": a.swapaxes(0, 1).copy().swapaxes(0, 1), "backwards": a[:, ::-1]}[layout]
    with settings.force(caches=SMALL_CACHES, **ROUTES["direct"]):
        found = plan.of_expression(parse("zki,zkj->zji", [a.shape, b.shape]), (a, b), a.dtype)
        choice = found.described.nodes.choices
        assert bool(choice.variants.ahead[int(choice.swapped)]) == is_fetched
    check_direct(rng, "zki,zkj->zji", a, b)


@pytest.mark.parametrize("trait", ["few_streams", "split_vectors", None])
def test_only_amd_takes_long_sides(rng, pretend, dtype, trait):
    pretend(**{name: name == trait for name in ("few_streams", "split_vectors")})
    is_x86 = native.KERNELS[settings.active().kernel].vector_bytes >= 32
    takes = trait == "split_vectors" or (is_x86 and not trait)
    for subscripts, m, n in ("zki,zkj->zji", 509, 5), ("zki,zkj->zji", 300, 270), ("zik,zkj->zji", 290, 260):
        a = integers(rng, (2, 37, m) if subscripts.startswith("zki") else (2, m, 37), dtype)
        with settings.force(caches=SMALL_CACHES, **ROUTES["direct"]):
            ran = check(rng, subscripts, a, integers(rng, (2, 37, n), dtype))
        assert ran.route.startswith("direct") == takes


def test_a_lone_column(rng, dtype):
    for m, depth in (3, 3), (17, 9), (70, 5):
        a, b = integers(rng, (40, depth, m), dtype), integers(rng, (40, depth), dtype)
        for subscripts in "zki,zk->zi", "zki,zk->i":
            check_direct(rng, subscripts, a, b)
        check_direct(rng, "zik,zk->zi", a.swapaxes(1, 2).copy(), b)


@pytest.mark.parametrize("subscripts", ["zik,zkj->zij", "ik,zkj->zij"])
def test_zero_blocks_are_still_found(rng, dtype, subscripts):
    a, b = (np.stack([x, 2 * x]) for x in block_pair(rng, 256, 8, dtype))
    a = a if subscripts.startswith("z") else a[0]
    with settings.force(**ROUTES["direct"]):
        ran = check(rng, subscripts, a, b)
    assert ran.route.startswith("direct") and ran.structure == "zero blocks"


def test_values_that_are_not_finite_stay_in_their_entries(rng, dtype):
    for subscripts in "zik,zkj->zij", "zik,zjk->zij":
        a, b = (integers(rng, (9, 5, 5), dtype) for _ in "ab")
        a[3, 4, 4], b[6, 0, 0] = np.inf, np.nan
        with settings.force(**ROUTES["direct"]), np.errstate(all="ignore"), recorded_steps() as ran:
            got, want = stc.einsum(subscripts, a, b), np.einsum(subscripts, a, b)
        assert ran[0].route == "direct"
        assert_same(np.isfinite(got), np.isfinite(want))
        assert_same(got[np.isfinite(want)], want[np.isfinite(want)])


@pytest.mark.parametrize(("subscripts", "shape"), [("ki,kj->ij", (999, 7)), ("zik,zjk->zij", (40, 50, 60))])
def test_a_gram_product_is_symmetric(rng, dtype, subscripts, shape):
    real = np.finfo(dtype).dtype
    parts = np.dtype(dtype).itemsize // real.itemsize
    x = rng.standard_normal((*shape[:-1], parts * shape[-1])).astype(real).view(dtype)
    with settings.force(**ROUTES["direct"]), recorded_steps() as ran:
        gram, general = stc.einsum(subscripts, x, x), stc.einsum(subscripts, x, x.copy())
    assert ran[1].route == "direct"
    assert ran[0].structure == "Gram" or (parts == 1 and len(shape) == 2)  # which is left to the model
    assert_same(gram, gram.swapaxes(-1, -2))
    np.testing.assert_allclose(gram, general, atol=1e-2)
