"""Every route and every way to share it out, whether or not the model would pick it."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check, contraction_of
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import settings

# As batch, m, n and k. 0 leaves a bundle out.
SHAPES = {
    "tiny batched": (300, 3, 3, 3),
    "small batched": (20, 9, 12, 17),
    "row dots": (150, 0, 0, 70),
    "dot": (0, 0, 0, 5000),
    "matrix times vector": (0, 300, 0, 90),
    "long k": (0, 5, 7, 3000),
    "tall": (0, 2500, 6, 10),
    "outer": (0, 90, 70, 0),
    "elementwise": (3000, 0, 0, 0),
    "scalars": (0, 0, 0, 0),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("threads", "blocks"), [(1, None), (3, None), (2, "small_blocks")])
@pytest.mark.usefixtures("tiny_threads")
def test_route(request, kernel, dtype, route, threads, blocks):
    if blocks:
        request.getfixturevalue(blocks)
    rng = np.random.default_rng([DTYPES.index(dtype), threads, len(route), len(kernel)])
    with settings.override(kernel=kernel, threads=threads), settings.force(**ROUTES[route]):
        ran = [check(rng, *contraction_of(rng, sizes, (dtype, dtype))) for sizes in SHAPES.values()]
        for depth in 7, 30:  # few random layouts have the long runs that some routes need
            ran.append(check(rng, "ki,kj->ij", *(integers(rng, (depth, n), dtype) for n in (250, 9))))
            ran.append(check(rng, "ik,jk->ij", *(integers(rng, (n, depth), dtype) for n in (500, 9))))
            ran.append(check(rng, "ikz,jkz->ijz", *(integers(rng, (n, depth, 20), dtype) for n in (5, 4))))
    assert sum(route in report.route for report in ran) >= 2
    assert {report.kernel for report in ran} == {kernel}


@pytest.mark.parametrize(
    ("subscripts", "shapes", "mechanism"),
    [
        pytest.param(
            "nij,njk->nik",
            [(5000, 2, 2), (5000, 2, 2)],
            "lanes",
            marks=pytest.mark.skipif(not KERNELS[0].startswith("avx"), reason="two entries fill a vector"),
        ),
        ("ijn,jkn->ikn", [(6, 6, 3000), (6, 6, 3000)], "lane tiles"),
        ("nij,njk->nik", [(5000, 12, 12), (5000, 12, 12)], "direct"),
        ("nij,njk->nik", [(16, 150, 150), (16, 150, 150)], "batched"),
        ("ij,j->i", [(500, 700), (700,)], "dot"),
        ("ij,i->j", [(500, 700), (500,)], "lanes"),
        ("ij,ij->ij", [(500, 700), (500, 700)], "lanes"),
        ("i,i->", [(10**6,), (10**6,)], "split k"),
        ("ki,kj->ij", [(40000, 24), (40000, 24)], "split k"),
    ],
)
@pytest.mark.usefixtures("tiny_threads")
def test_planner_picks_the_mechanism(subscripts, shapes, mechanism):
    rng = np.random.default_rng(0)
    with settings.override(threads=2):
        assert mechanism in check(rng, subscripts, *(integers(rng, shape, "f8") for shape in shapes)).route


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_crossed_operands_of_one_size_are_read_in_tiles(rng, kernel, dtype):
    a, b = integers(rng, (300, 9, 270), dtype), integers(rng, (10, 270, 300), dtype)
    small_caches = settings.force(caches=(32 << 10, 256 << 10, 1 << 20), **ROUTES["packed"])
    with settings.override(kernel=kernel, threads=1), small_caches:
        assert "tiled" in check(rng, "dac,bcd->ba", a, b).route


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_far_larger_operand_is_read_in_its_own_order(rng, dtype):
    large, small = integers(rng, (70, 9, 70, 70), dtype), integers(rng, (9, 70, 70), dtype)
    with settings.override(threads=1), settings.force(**ROUTES["B in place"]):
        assert "tiled" not in check(rng, "ijkl,nlk->ijn", large, small).route


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["packed", "A in place", "B in place"])
@pytest.mark.usefixtures("tiny_threads")
def test_a_mode_product_takes_its_runs_as_a_batch(rng, kernel, dtype, route):
    with settings.override(kernel=kernel, threads=2), settings.force(runs=True, **ROUTES[route]):
        for run, columns in (51, 3), (64, 9), (77, 20):
            a, b = integers(rng, (3, 47, 13, run), dtype), integers(rng, (13, columns), dtype)
            for view in a, a[:, ::-1], a[:, 1:, :, 1:]:
                report = check(rng, "abkc,kn->abnc", view, b)
                assert report.batch == 1 and f"{route}, batched" in report.route


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("subscripts", ["ijk->", "ijk->j", "ijk->ki", "ijk->ij", "iji->j", "iji->"])
@pytest.mark.usefixtures("tiny_threads")
def test_sums(kernel, dtype, subscripts):
    x = integers(np.random.default_rng(1), (37, 150, 37), dtype)
    with settings.override(kernel=kernel, threads=2):
        assert stc.explain(subscripts, x).steps[0].kernel == kernel
        np.testing.assert_array_equal(stc.einsum(subscripts, x), np.einsum(subscripts, x), strict=True)


def test_small_calls_wake_no_worker():
    with settings.override(threads=2):
        assert stc.explain("ij,jk", np.ones((32, 32)), np.ones((32, 32))).steps[0].threads == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("cb,bac->b", [(512, 13), (13, 241, 512)]),
        ("dbc,acdb->d", [(701, 16, 13), (5, 13, 701, 16)]),
    ],
)
def test_a_small_operand_is_copied_into_the_order_of_a_large_one(rng, dtype, subscripts, shapes):
    a, b = (integers(rng, shape, dtype) for shape in shapes)
    with settings.force(caches=(32 << 10, 512 << 10, 32 << 20)):  # a larger L1 needs no copy
        check(rng, subscripts, a, b)
        explanation = stc.explain(subscripts, a, b)
        a.flat[3], a.flat[-1] = np.inf, np.nan
        assert_same(stc.einsum(subscripts, a, b), np.einsum(subscripts, a, b))
    assert len(explanation.steps) == 1
    if dtype == "float32":
        assert explanation.peak - explanation.steps[0].workspace >= min(a.nbytes, b.nbytes)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", ["c", "reversed", "sliced"])
def test_lists_of_points_and_of_small_matrices(rng, kernel, dtype, layout):
    with settings.override(kernel=kernel), settings.force(**ROUTES["lanes"]), np.errstate(all="raise"):
        for width in 3, 4, 5, 9, 17:  # under, at and over each kernel's square
            points = LAYOUTS[layout](integers(rng, (1500 + width, width), dtype))
            matrices = LAYOUTS[layout](integers(rng, (len(points), 2, width), dtype))
            assert check(rng, "ac,c->a", points, points[0]).route == "lanes"
            assert check(rng, "aic,ac->ai", matrices, points).route == "lanes"
            frames = LAYOUTS[layout](integers(rng, (11, 700, width), dtype))
            for kept in "a", "ac", "fac":  # the second operand repeats along the lanes
                assert "lanes" in check(rng, f"fac,fc->{kept}", frames, points[:11]).route


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("step", [3, -1, -5])
def test_dots_along_any_even_stride(rng, kernel, dtype, step):
    a, b = integers(rng, (3, 100), dtype), np.full((3, 500), np.nan, dtype)[:, ::step]
    with settings.override(kernel=kernel), settings.force(**ROUTES["dot"]):
        for length in range(80, 98):  # every length of a last vector
            b[:, :length] = a[::-1, :length]
            assert check(rng, "ik,ik->i", a[:, :length], b[:, :length]).route == "dot"
            assert check(rng, "ik,k->i", b[:, :length], a[0, :length]).route == "dot"


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ROUTES)
def test_the_gaps_of_a_stride_of_two_are_ignored(rng, kernel, dtype, route):
    a, b = (LAYOUTS["strided"](integers(rng, (70, 67), dtype)) for _ in range(2))  # with NaN in the gaps
    with settings.override(kernel=kernel), settings.force(**ROUTES[route]), np.errstate(all="raise"):
        for subscripts in "ik,jk->ij", "ki,kj->ij", "ik,ik->i", "ki,ki->i", "ik,ik->ik":
            for length in range(50, 68):  # every length of a last vector
                x, y = a[:9, :length], b[:9, :length]
                check(rng, subscripts, *[(x, y), (x.copy(), y), (x, y.copy())][length % 3])
            check(rng, subscripts, a, b)
        for subscripts, vector in ("ik,k->i", b[0]), ("ik,k->i", b[0].copy()), ("ki,k->i", b[:, 0]):
            check(rng, subscripts, a, vector)
            check(rng, subscripts, a.copy(), vector)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("length", [301, 1024])
def test_long_columns_over_few_rows(rng, kernel, dtype, length):
    """The lanes route takes up to four rows in one plain loop, and deeper sums in several."""
    with settings.override(kernel=kernel, threads=1), settings.force(routes=2):
        for depth in 1, 2, 3, 4, 5, 9, 18, 19:
            a, b = (integers(rng, (3, depth, length), dtype) for _ in range(2))
            for x in a, LAYOUTS["strided"](a):
                assert "lanes" in check(rng, "nki,nk->ni", x, b[..., 0]).route
                assert "lanes" in check(rng, "nki,nki->ni", x, b).route
                np.testing.assert_array_equal(stc.einsum("nki->ni", x), a.sum(1), strict=True)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.usefixtures("tiny_threads")
def test_a_short_last_slice_of_mixed_types_is_packed_whichever_route_is_favoured(rng, route, threads):
    """Only packing converts, and the last slice's shape is planned apart from the others'."""
    x = integers(rng, (3, 3, 674, 11), "f8").swapaxes(0, 1)[::-1]
    out = np.empty((3, 3, 3, 11), "c16")
    with settings.override(kernel="portable", threads=threads), settings.force(**ROUTES[route]):
        stc.einsum("zcky,zCky->Cczy", x, x, out=out)
    assert_same(out, np.einsum("zcky,zCky->Cczy", x, x).astype("c16"))


@pytest.mark.parametrize("entries", [2, 8])
def test_threads_cut_a_batch_only_if_they_keep_apart_in_the_result(rng, entries):
    a, b = integers(rng, (entries, 500, 20), "f4"), integers(rng, (entries, 20, 400), "f4")
    with settings.override(threads=2), settings.force(routes=1), recorded_steps() as ran:
        for output in "zij", "ijz":
            subscripts = f"zik,zkj->{output}"
            assert_same(stc.einsum(subscripts, a, b, order="C"), np.einsum(subscripts, a, b))
    assert [("batched" in report.route, report.threads) for report in ran] == [(True, 2), (False, 2)]
