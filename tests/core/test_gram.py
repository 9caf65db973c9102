"""Gram products, of which one triangle is computed and mirrored."""

import itertools

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check, scattered
from support import DTYPES, assert_same, assert_within_promise, integers, recorded_steps

import stc
from stc_backend import settings


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("subscripts", "shape"),
    [
        ("ik,jk->ij", (131, 70)),
        ("ki,kj->ji", (3000, 53)),
        ("bki,bkj->jbi", (2, 2000, 49)),  # k is split, as in the last and the next
        ("kai,kbj->ijab", (2500, 7, 9)),
        ("aibj,akbl->ijkl", (7, 9, 8, 11)),
        ("aibj,akbl->lijk", (7, 9, 8, 11)),
        ("bik,bjk->ibj", (9, 50, 60)),
    ],
)
@pytest.mark.usefixtures("tiny_threads")
def test_gram_products(rng, kernel, dtype, subscripts, shape):
    x = scattered(rng, shape, dtype)
    for caches in None, (1536, 8192, 16384):
        with settings.override(kernel=kernel, threads=3), settings.force(caches=caches, routes=1):
            assert check(rng, subscripts, x, x).structure == "Gram"
            assert_same(stc.einsum(subscripts, x, x, order="C"), np.einsum(subscripts, x, x))
            assert check(rng, subscripts, x, x.copy()).structure == ""


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("entries", [5, 6, 16])
@pytest.mark.usefixtures("tiny_threads")
def test_gram_products_whose_batch_lies_innermost(rng, dtype, threads, entries):
    """Two different operands go as one group and split k, where the triangles rather split the batch."""
    x = integers(rng, (1500, 48, entries), dtype)
    caches = (32 << 10, 2 << 20, 4 << 20)
    with settings.override(threads=threads), settings.force(routes=1, grouped=True, caches=caches):
        assert "grouped, split k" in check(rng, "kib,kjb->bij", x, x.copy()).route
        assert check(rng, "kib,kjb->bij", x, x).structure == "Gram"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.usefixtures("tiny_threads")
def test_random_gram_products(dtype, threads):
    """Whichever way the model shares out the step, and then its triangle."""
    rng, mirrored = np.random.default_rng([DTYPES.index(dtype), threads]), 0
    with settings.override(threads=threads), settings.force(caches=(32 << 10, 512 << 10, 1 << 20)):
        for _ in range(25):
            lengths = {"b": rng.integers(1, 12), "i": rng.integers(40, 60), "k": int(2 ** rng.uniform(5, 10))}
            left, output = ("".join(rng.permutation(list(labels))) for labels in ("bik", "bij"))
            x = scattered(rng, [lengths[label] for label in left], dtype)
            mirrored += check(rng, f"{left},{left.replace('i', 'j')}->{output}", x, x).structure == "Gram"
    assert mirrored >= 5


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("side", [2, 17, 64, 65, 147])
def test_mirroring_stays_within_the_result(rng, kernel, dtype, side):
    x = integers(rng, (side, 5), dtype)
    for step in 1, 2, -1:
        room = np.full((side + 2, 2 * side + 2), 7, dtype)
        out = room[1:-1, 1:-1][:, ::step][:, :side]
        with (
            settings.override(kernel=kernel),
            settings.force(structure=True, routes=1),
            recorded_steps() as steps,
        ):
            stc.einsum("ik,jk->ij", x, x, out=out)
        assert steps[0].structure == "Gram"
        assert_same(out, x @ x.T)
        out[...] = 7
        assert (room == 7).all()


def test_only_a_symmetric_product_is_mirrored(rng):
    x = integers(rng, (60, 60, 60))
    for subscripts, a, b in [("ik,kj->ij", x[0], x[0]), ("ikl,jlk->ij", x, x), ("ik,jk->ij", x[0], x[:, 0])]:
        assert check(rng, subscripts, a, b).structure == ""


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_a_gram_product_is_exactly_symmetric(rng, dtype):
    x = (integers(rng, (300, 500), dtype) * rng.random((300, 500))).astype(dtype)
    result = stc.matmul(x, x.T)
    assert_same(result, result.T)
    assert_within_promise(result, x, x.T)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("tiny_threads")
def test_shallow_complex_products_are_exactly_symmetric_with_or_without_a_triangle(rng, dtype, threads):
    structures = set()
    with settings.override(threads=threads), settings.force(**ROUTES["direct"]):
        for side, depth in itertools.product((2, 5, 16, 17, 33, 70, 200), (3, 40)):
            x = (integers(rng, (9000 // side**2 + 2, side, depth), dtype) * rng.random(depth)).astype(dtype)
            for rows in x, x.swapaxes(1, 2).copy().swapaxes(1, 2):
                with recorded_steps() as steps:
                    result = stc.einsum("zik,zjk->zij", rows, rows)
                assert_same(result, result.swapaxes(1, 2))
                assert_within_promise(result[-1], x[-1], x[-1].T)
                structures.add(steps[0].structure)
    assert structures == {"", "Gram"}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["lanes", "dot", "lane tiles", "direct"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("tiny_threads")
def test_products_with_no_triangle_are_exactly_symmetric(rng, dtype, route, threads):
    routes = set()
    for term, side, depth in itertools.product(
        ("zaik", "kiaz", "azki", "aizk"), (3, 5), (1, 2, 4, 5, 51, 194)
    ):
        shape = [{"z": 53, "a": 2, "i": side, "k": depth}[label] for label in term]
        x = (integers(rng, shape, dtype) * rng.random(shape)).astype(dtype)
        subscripts = f"{term},{term.replace('i', 'j').replace('a', 'b')}->aizbj"
        want = np.einsum(subscripts, x.astype(complex), x)
        for order in None, "C", "F":
            with settings.override(threads=threads), settings.force(**ROUTES[route]), recorded_steps() as ran:
                result = stc.einsum(subscripts, x, x, **({"order": order} if order else {}))
            assert_same(result, result.transpose(3, 4, 2, 0, 1))
            np.testing.assert_allclose(result, want, atol=1e-5 * abs(want).max())
            routes.add(ran[-1].route.split(",")[0])
    assert route in routes


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("depth", [3, 15, 16, 31, 51])
@pytest.mark.usefixtures("each_kernel_strictly")
def test_a_last_narrow_block_of_lanes_leaves_a_product_symmetric(rng, dtype, depth):
    with settings.force(caches=(1536, 8192, 16384), **ROUTES["lanes"]), recorded_steps() as ran:
        for entries in range(240, 260):
            x = (integers(rng, (10, entries, depth), dtype) * rng.random((entries, depth))).astype(dtype)
            result = stc.einsum("izk,jzk->zij", x, x)
            assert_same(result, result.swapaxes(1, 2))
    assert all(report.route.startswith("lanes") for report in ran)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["lanes", "dot"])
def test_the_streaming_routes_mirror_nothing_else(rng, dtype, route):
    x = scattered(rng, (5, 6, 6, 40), dtype)
    with settings.force(**ROUTES[route]):
        assert route in check(rng, "zaik,zbjk->aizjb", x, x).route
        check(rng, "zaik,zbjk->aizjb", x, x[::-1])
        check(rng, "zaik,zbjk->aizjb", x, x[..., ::-1])
        check(rng, "zaik,zjak->izj", x, x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("side", [3, 16, 17, 40])
@pytest.mark.parametrize("output", ["yzij", "iyjz"])
def test_many_small_matrices_are_mirrored_in_one_task(rng, dtype, side, output):
    x = scattered(rng, (7, 41, side, 4), dtype)
    with settings.force(structure=True, routes=1):
        assert check(rng, f"yzik,yzjk->{output}", x, x).structure == "Gram"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("side", "entries"), [(2, 700), (9, 300), (17, 2), (75, 3)])
@pytest.mark.usefixtures("tiny_threads")
def test_neighbouring_matrices_are_mirrored_in_runs(rng, dtype, side, entries):
    x = scattered(rng, (3, side, 2, entries), dtype)
    room = np.full((side, 3, side, entries + 1), 7, dtype)
    with settings.override(threads=3), settings.force(structure=True, routes=1), recorded_steps() as ran:
        assert_same(stc.einsum("yikz,yjkz->ijyz", x, x, order="C"), np.einsum("yikz,yjkz->ijyz", x, x))
        stc.einsum("yikz,yjkz->iyjz", x, x, out=room[..., 1:])
    assert_same(room[..., 1:], np.einsum("yikz,yjkz->iyjz", x, x))
    assert (room[..., 0] == 7).all()
    assert [report.structure for report in ran] == ["Gram", "Gram"]


@pytest.mark.parametrize(
    ("route", "depth", "is_mirrored"), [("lanes", 15, False), ("lanes", 16, True), ("dot", 9, True)]
)
def test_explain_names_the_mirror_after_a_full_product(rng, route, depth, is_mirrored):
    x = integers(rng, (90, 3, depth), "complex64")
    with settings.force(**ROUTES[route]):
        assert ("mirrored" in stc.explain("zik,zjk->zij", x, x).steps[0].reason) == is_mirrored
        assert "mirrored" not in stc.explain("zik,zjk->zij", x, x.copy()).steps[0].reason


def check_triangle(route, subscripts, x):
    """Into a new result, and with a factor into one that has gaps. Returns the route in full."""
    want = np.einsum(subscripts, x, x, optimize=True)
    room = np.full((*want.shape[:-1], want.shape[-1] + 2), np.nan, want.dtype)
    with settings.force(**ROUTES[route]), recorded_steps() as ran, np.errstate(all="raise"):
        assert_same(stc.einsum(subscripts, x, x), want)
        stc.contract(subscripts, x, x, alpha=-2, out=room[..., 1:-1])
    assert_same(room[..., 1:-1], -2 * want)
    assert np.isnan(room[..., [0, -1]]).all()
    assert all(report.structure == "Gram" and route in report.route for report in ran)
    return ran[0].route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("route", "term"), [("direct", "ki"), ("dot tiles", "ik"), ("B in place", "ik")])
@pytest.mark.usefixtures("each_kernel_strictly", "tiny_threads")
def test_triangles_that_read_in_place(rng, dtype, threads, route, term):
    def gram(labels, output, **lengths):
        x = integers(rng, [lengths[label] for label in labels], dtype)
        return check_triangle(route, f"{labels},{labels.replace('i', 'j')}->{output}", x)

    with settings.override(threads=threads):
        for side in 48, 49, 50, 51, 54, 61, 64:
            assert ("split k" in gram(term, "ij", i=side, k=5003)) == (threads > 1)
            gram(f"z{term}", "zij", z=12, i=side, k=side + 20)
        gram(f"l{term}", "ji", l=50, i=53, k=75)


@pytest.mark.parametrize(("route", "side"), [("direct", 47), ("dot tiles", 14), ("dot tiles", 15)])
def test_a_short_side_is_mirrored_only_under_a_long_k(rng, route, side):
    subscripts, axes = ("ki,kj->ij", (1, 0)) if route == "direct" else ("ik,jk->ij", (0, 1))
    long, short = (integers(rng, (side, depth), "f8").transpose(axes).copy() for depth in (9001, 40))
    with settings.override(kernel="portable", threads=1):
        check_triangle(route, subscripts, long)
        assert check(rng, subscripts, short, short).structure == ""
