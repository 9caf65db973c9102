"""The streaming routes on the shapes that have loops of their own."""

import itertools

import numpy as np
import pytest
from exact import ROUTES, check
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse
from stc_backend.native import machine

SMALL_L3 = (32 << 10, 512 << 10, 32 << 10)  # so that a small operand counts as large
SMALL_CACHES = (2 << 10, 16 << 10, 32 << 10)

LIKE_ZEN_3 = {"rates": machine.Rates()} | dict.fromkeys(
    ["slow_moves", "slow_streaming", "few_streams", "split_vectors"], False
)
pytestmark = [pytest.mark.parametrize("dtype", DTYPES), pytest.mark.usefixtures("each_kernel_strictly")]


def lanes_of(dtype):
    return native.KERNELS[settings.active().kernel].vector_bytes // np.dtype(dtype).itemsize


def among_nan(rng, dtype, *shapes):
    return [LAYOUTS["sliced"](integers(rng, shape, dtype)) for shape in shapes]


def test_every_edge_of_a_tile_of_dots(rng, dtype):
    with settings.force(**ROUTES["dot tiles"]):
        for turn, (m, n) in enumerate(itertools.product([2, 3, 4, 5, 7, 13], [2, 3, 4, 5, 7, 15])):
            a, b = among_nan(rng, dtype, (m, 2 + turn), (n, 2 + turn))
            assert check(rng, "ik,jk->ij", a, b).route == "dot tiles"


@pytest.mark.parametrize("threads", [1, 3])
def test_tiles_of_dots_in_several_blocks(rng, dtype, threads):
    with (
        settings.override(threads=threads),
        settings.force(caches=SMALL_CACHES, threads=True, **ROUTES["dot tiles"]),
    ):
        ran = [
            check(rng, subscripts, *among_nan(rng, dtype, *shapes)).route
            for subscripts, *shapes in [
                ("ik,jk->ij", (5, 3001), (4, 3001)),
                ("ik,jk->ji", (3, 41), (1001, 41)),
                ("lik,jlk->ij", (90, 6, 19), (5, 90, 19)),  # more runs of k than one block takes
                ("aibk,jck->cbjia", (3, 5, 7, 33), (2, 3, 33)),
                ("zik,jzk->izj", (13, 6, 50), (3, 13, 50)),
            ]
        ]
    assert all(route.startswith("dot tiles") for route in ran), ran
    assert ("split k" in ran[0]) == (threads > 1)


def test_a_gram_product_in_tiles_of_dots_is_symmetric(rng, dtype):
    x = (rng.standard_normal((7, 2 * 999))).astype(np.finfo(dtype).dtype).view(dtype)
    with settings.force(**ROUTES["dot tiles"]):
        assert stc.explain("ik,jk->ij", x, x).steps[0].route == "dot tiles"
        gram = stc.einsum("ik,jk->ij", x, x)
    np.testing.assert_array_equal(gram, gram.T)


@pytest.mark.parametrize("threads", [1, 3])
def test_tiles_of_one_column_take_k_in_short_runs(rng, dtype, threads):
    with settings.override(threads=threads), settings.force(threads=True, **ROUTES["dot tiles"]):
        for rows, runs, run in [(16, 2, 2), (17, 4, 9), (18, 5, 16), (19, 64, 17), (1100, 7, 63)]:
            a, b = among_nan(rng, dtype, (runs, 2, rows, run), (runs, 2, run))
            assert "dot tiles" in check(rng, "kzil,kzl->zi", a, b).route
            assert "dot tiles" in check(rng, "kl,kil->i", b[:, 0], a[:, 1]).route
        assert "dot tiles" not in check(rng, "il,l->i", a[0, 0], b[0, 0]).route


@pytest.mark.parametrize(("subscripts", "runs"), [("kil,kjl->ij", 4), ("ikl,kjl->ij", 11)])
def test_tiles_take_few_runs_at_once_where_each_is_a_stream_from_memory(rng, dtype, subscripts, runs):
    a, b = among_nan(rng, dtype, (11, 50, 9) if runs == 4 else (50, 11, 9), (11, 5, 9))
    with settings.force(caches=(32 << 10, 512 << 10, 16 << 10), **ROUTES["dot tiles"]):
        found = plan.of_expression(parse(subscripts, [a.shape, b.shape]), (a, b), a.dtype)
        assert found.described.nodes.choices.variants.kc == 9 * runs
        assert "dot tiles" in check(rng, subscripts, a, b).route


def checked_plan(rng, subscripts, *operands):
    """Checks one operand or two, and returns the plan."""
    if len(operands) == 2:
        check(rng, subscripts, *operands)
    else:
        np.testing.assert_array_equal(stc.einsum(subscripts, *operands), np.einsum(subscripts, *operands))
    expression = parse(subscripts, [x.shape for x in operands])
    return plan.of_expression(expression, operands, operands[0].dtype, None)


def check_short_dots(rng, subscripts, *operands, row_by_row=None):
    found = checked_plan(rng, subscripts, *operands)
    assert found.described.nodes.choices.variants.short_dots
    assert row_by_row in (None, found.described.nodes.choices.variants.row_by_row)


@pytest.mark.parametrize("l3", [256, 32 << 20])  # rows in a cache may take a loop with no fetches
def test_every_edge_of_short_dots(rng, pretend, dtype, l3):
    pretend(split_vectors=False, few_streams=l3 == 256)  # so that the rows take turns
    lanes = lanes_of(dtype)
    with settings.force(caches=(32 << 10, 512 << 10, l3), **ROUTES["dot"]):
        for turn, k in enumerate([*range(2, 2 * lanes + 2), 4 * lanes]):
            a, b, vector = among_nan(rng, dtype, (32 + turn, k), (32 + turn, k), (k,))
            check_short_dots(rng, "ik,ik->i", a, b)
            check_short_dots(rng, "k,ik->i", vector, a)
            check_short_dots(rng, "ik->i", a)


@pytest.mark.parametrize(("threads", "l3"), [(1, 256), (3, 32 << 20)])
def test_short_dots_with_a_stride_of_two(rng, pretend, dtype, threads, l3):
    """The gaps hold NaN, and the last row ends with its array. Beyond L3, they are fetched into L2."""
    pretend(split_vectors=True)
    lanes, caches = lanes_of(dtype), (32 << 10, 512 << 10, l3)
    with settings.override(threads=threads), settings.force(threads=True, caches=caches, **ROUTES["dot"]):
        for turn, k in enumerate([*range(2, 2 * lanes + 2), 4 * lanes]):
            a = np.full((2, 33 + turn, 2 * k - 1), np.nan, dtype)[..., ::2]
            a[...], vectors = integers(rng, a.shape, dtype), integers(rng, (2, k), dtype)
            check_short_dots(rng, "k,aik->ia", vectors[0], a)
            check_short_dots(rng, "aik,ak->ai", a, vectors)
            check_short_dots(rng, "aik->ai", a)


def test_split_vectors_take_short_rows_from_memory_one_by_one(rng, pretend, dtype):
    pretend(split_vectors=True)
    lanes = lanes_of(dtype)
    for turn, k in enumerate([*range(2, 2 * lanes + 2), 4 * lanes]):
        a, b, vector = among_nan(rng, dtype, (33 + turn, k), (33 + turn, k), (k,))
        with settings.force(caches=(32 << 10, 256, 256), **ROUTES["dot"]):
            check_short_dots(rng, "ik,ik->i", a, b, row_by_row=True)
            check_short_dots(rng, "k,ik->i", vector, a, row_by_row=True)
            check_short_dots(rng, "ik->i", a, row_by_row=True)
    with settings.force(**ROUTES["dot"]):
        check_short_dots(rng, "ik,ik->i", a, b, row_by_row=False)


@pytest.mark.parametrize("is_intel", [False, True])
def test_amd_takes_short_rows_from_memory_one_by_one(rng, pretend, dtype, is_intel):
    pretend(split_vectors=False, few_streams=is_intel)
    lanes = lanes_of(dtype)
    width = 0 if is_intel else lanes * np.dtype(dtype).itemsize
    for k in max(2, 2 * lanes - 1), 2 * lanes:
        a, b, vector = among_nan(rng, dtype, (41, k), (41, k), (k,))
        with settings.force(caches=(32 << 10, 256, 256), **ROUTES["dot"]):
            check_short_dots(rng, "ik,ik->i", a, b, row_by_row=width >= 32)
            check_short_dots(rng, "k,ik->i", vector, a, row_by_row=width == 32 and k == 2 * lanes)
        with settings.force(**ROUTES["dot"]):
            check_short_dots(rng, "ik,ik->i", a, b, row_by_row=False)


@pytest.mark.parametrize("is_intel", [False, True])
def test_zen_5_follows_longer_real_rows_by_itself(rng, pretend, dtype, is_intel):
    if settings.active().kernel != "avx512":
        pytest.skip("the rule is for AVX-512")
    pretend(split_vectors=False, few_streams=is_intel)
    for lines, l3 in (4, 256), (5, 256), (5, 32 << 20):
        a = integers(rng, (41, lines * lanes_of(dtype)), dtype)
        with settings.force(caches=(32 << 10, 256, l3), **ROUTES["dot"]):
            found = checked_plan(rng, "ik,k->i", a, a[0].copy())
        step = found.described.nodes.choices.variants
        is_followed = (lines, l3) == (5, 256) and np.dtype(dtype).kind == "f" and not is_intel
        assert step.short_dots and bool(step.ahead[0]) != is_followed


@pytest.mark.parametrize("trait", ["split_vectors", "few_streams", None])
def test_zen_5_fetches_long_streams_of_dots_further_ahead(rng, pretend, dtype, trait):
    pretend(**{name: name == trait for name in ("split_vectors", "few_streams")})
    is_zen_5 = settings.active().kernel == "avx512" and not trait
    k = 1024 // np.dtype(dtype).itemsize
    wide, b = integers(rng, (43, 3 * k), dtype), integers(rng, (3, k), dtype)
    for a, is_long in (wide[:, :k].copy(), True), (wide[:, : 2 * k : 2], True), (wide[:, :k], False):
        for route, subscripts, other in ("dot", "ik,k->i", b[0]), ("dot tiles", "ik,jk->ij", b):
            if route == "dot tiles" and a.strides[1] != a.itemsize:
                continue
            with settings.force(caches=SMALL_L3, **ROUTES[route]):
                found = checked_plan(rng, subscripts, a, other)
            step = found.described.nodes.choices.variants
            assert native.ROUTES[step.route] == route
            assert list(step.fetches[0:2]) == [is_zen_5 and is_long, False]


def test_rows_of_three_with_no_gaps(rng, dtype):
    for rows in [*range(16, 34), 257, 531]:  # every last vector, and a last block that is shorter than one
        a, b, matrix = (integers(rng, shape, dtype) for shape in [(rows, 3), (rows, 3), (3, 3)])
        with settings.force(**ROUTES["dot"]):
            check_short_dots(rng, "ik,ik->i", a, b)
            check_short_dots(rng, "ik,ik->i", a, b[::-1])
            check_short_dots(rng, "k,ik->i", matrix[:, 0], a)
            check_short_dots(rng, "ik->i", a)
        with settings.force(**ROUTES["lanes"]):
            assert check(rng, "ik,kj->ij", a, matrix).route == "lanes"
            assert check(rng, "ik,ij->ikj", a, b[:, ::-1]).route == "lanes"


def test_the_model_gives_a_list_of_points_to_the_dots_that_need_no_masks(rng, dtype):
    a = integers(rng, (20_000, 3), np.finfo(dtype).dtype)
    assert stc.explain("ik,ik->i", a, -a).steps[0].route == "dot"


def test_the_model_keeps_dots_from_taking_parts_of_many_lines(pretend, dtype):
    if settings.active().kernel != "avx2":
        pytest.skip("the choice was timed with AVX2")
    pretend(**LIKE_ZEN_3)
    run = 32 // np.dtype(dtype).itemsize
    a, b = np.ones((300, 256, run), dtype), np.ones((300, run), dtype)
    gapped = np.ones((256, 2 * run), dtype)[:, ::2]
    with settings.force(caches=(32 << 10, 512 << 10, 32 << 20)):
        assert not stc.explain("kil,kl->i", a, b).steps[0].route.startswith("dot")
        found = plan.of_expression(parse("ijk,jk->ij", [a.shape, gapped.shape]), (a, gapped), a.dtype)
    last = found.described.nodes[found.described.node_count - 1].choices.variants
    assert not last.short_dots or last.m.axes.stride[0] == 32


@pytest.mark.parametrize(("row_bytes", "are_together"), [(8 << 10, False), (16 << 10, True)])
def test_long_dots_that_share_a_row_go_together(rng, dtype, row_bytes, are_together):
    b = integers(rng, (37, row_bytes // np.dtype(dtype).itemsize), dtype)
    a = integers(rng, (3, *b.shape), dtype)
    with settings.force(caches=SMALL_L3, **ROUTES["dot"]):
        found = plan.of_expression(parse("ijk,jk->ij", [a.shape, b.shape]), (a, b), a.dtype)
        assert check(rng, "ijk,jk->ij", a, b).route == "dot"
    assert found.described.nodes.choices.variants.m.axes.length == (3 if are_together else 37)


@pytest.mark.parametrize("threads", [1, 3])
def test_short_dots_in_several_blocks(rng, dtype, threads):
    with settings.override(threads=threads), settings.force(threads=True, **ROUTES["dot"]):
        for subscripts, *shapes in [
            ("abk,ak->ab", (7, 601, 5), (7, 5)),  # each list shares a row
            ("abk,ka->ba", (7, 45, 6), (6, 7)),  # which is gathered
            ("abck,ka->cab", (3, 9, 5, 7), (7, 3)),
            ("abk,bk->ab", (90, 13, 9), (13, 9)),  # blocks run across the axis
            ("bk,abk->ab", (301, 4), (5, 301, 4)),
        ]:
            check_short_dots(rng, subscripts, *among_nan(rng, dtype, *shapes))
        a, b = integers(rng, (99, 3, 4), dtype), integers(rng, (4, 3), dtype)
        check_short_dots(rng, "ikl,lk->i", a, b)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_long_sum_makes_no_nan_of_an_infinity_in_a_stretch_of_its_own(dtype, rows):
    a = np.ones((rows, 4 * SMALL_CACHES[0] // np.dtype(dtype).itemsize + 1), dtype)
    a[:, -1] = np.inf
    with settings.force(caches=SMALL_CACHES, **ROUTES["dot"]), recorded_steps() as ran:
        assert_same(stc.einsum("ik->i", a), a.sum(1))
    assert ran[0].route == "dot"


def test_short_dots_make_no_nan_of_an_infinity(dtype):
    a, b = np.ones((37, 3), dtype), np.ones(3, dtype)
    a[[0, 20, 36], [0, 1, 2]] = np.inf
    with settings.force(**ROUTES["dot"]):
        check_short_dots(None, "ik->i", a)
        if not np.iscomplexobj(a):
            np.testing.assert_array_equal(stc.einsum("ik,k->i", a, b), a.sum(1))
            assert (stc.einsum("ik,k->i", a, b * np.inf) == np.inf).all()


def check_flat_rows(rng, subscripts, *operands, may_copy_first=False):
    found = checked_plan(rng, subscripts, *operands)
    described = found.described
    nodes = range(described.node_count if may_copy_first else 1)
    assert any(described.nodes[n].choices.variants.flat_rows for n in nodes)


@pytest.mark.parametrize(("threads", "caches"), [(1, (128, 4096, 4096)), (3, None)])
def test_short_rows_that_follow_each_other_go_as_whole_vectors(rng, dtype, threads, caches):
    lanes = lanes_of(dtype)
    if lanes < 3:
        pytest.skip("no row is shorter than this vector")
    with settings.override(threads=threads), settings.force(threads=True, caches=caches, **ROUTES["lanes"]):
        for m, k in itertools.product(range(2, min(lanes, 9)), [384, 257 * lanes - 1]):
            a, b, weights = (integers(rng, shape, dtype) for shape in [(3, k, m), (3, k, m), (3, k)])
            check_flat_rows(rng, "nkm,nk->nm", a, weights)
            check_flat_rows(rng, "k,km->m", weights[2], a[2])
            check_flat_rows(rng, "nkm,nkm->mn", a, b)
            check_flat_rows(rng, "nkm->nm", a)


@pytest.mark.parametrize("threads", [1, 3])
def test_such_rows_may_all_meet_one_row_or_one_factor(rng, dtype, threads):
    lanes = lanes_of(dtype)
    if lanes < 4:
        pytest.skip("no row of three is shorter than this vector")
    with settings.override(threads=threads), settings.force(threads=True, **ROUTES["lanes"]):
        for m, k in itertools.product(range(3, min(lanes, 9)), [1300, 513 * lanes - 1]):
            a, b = integers(rng, (3, k, m), dtype), integers(rng, (3, m), dtype)
            check_flat_rows(rng, "nkm,nm->nm", a, b, may_copy_first=True)
            check_flat_rows(rng, "mn,nkm->nm", b.T.copy(), a, may_copy_first=True)
            check_flat_rows(rng, "m,km->m", b[0, ::-1], a[2], may_copy_first=True)
            check_flat_rows(rng, "nkm,n->nm", a, b[:, 0], may_copy_first=True)


def test_an_infinity_in_one_of_such_rows_stays_in_its_column(dtype):
    a = np.ones((1001, 3), dtype)
    a[[0, 500, 1000], 1] = np.inf
    with settings.force(**ROUTES["lanes"]):
        assert_same(stc.einsum("km->m", a), a.sum(0))


def test_few_lanes_under_a_long_k(rng, dtype):
    with settings.force(**ROUTES["lanes"]):
        for m, k in zip(range(1, 35), itertools.cycle([33, 515, 66, 1100, 16]), strict=False):
            a, b, weights = among_nan(rng, dtype, (3, k, m), (3, k, m), (3, k))
            assert "lanes" in check(rng, "nkm,nk->nm", a, weights).route
            assert "lanes" in check(rng, "nkm,nkm->m", a, b).route
            np.testing.assert_array_equal(stc.einsum("nkm->nm", a), a.sum(1), strict=True)


@pytest.mark.parametrize("layouts", list(itertools.product(["sliced", "strided"], repeat=2)), ids="-".join)
def test_every_end_of_a_shallow_column(rng, dtype, layouts):
    """Each column of `out` starts elsewhere in a cache line, between entries that must stay."""
    line = 64 // np.dtype(dtype).itemsize
    for m, k in itertools.product([*range(4, 2 * line + 3), 17 * line, 17 * line + 3], range(1, 6)):
        a, b = (LAYOUTS[layout](integers(rng, (3, k, m), dtype)) for layout in layouts)
        for subscripts, *operands in ("nkm,nkm->nm", a, b), ("nk,nkm->nm", a[..., 0], b):
            room = np.full((3, m + 3), 99, dtype)
            expected = room.copy()
            expected[:, 1:-2] = np.einsum(subscripts, *operands)
            with settings.force(**ROUTES["lanes"]), recorded_steps() as ran:
                stc.einsum(subscripts, *operands, out=room[:, 1:-2])
            assert ran[0].route == "lanes"
            assert_same(room, expected)


@pytest.mark.parametrize("layouts", list(itertools.product(["sliced", "strided"], repeat=2)), ids="-".join)
def test_every_end_of_a_column_that_is_summed_a_few_rows_at_a_time(rng, dtype, layouts):
    line = 64 // np.dtype(dtype).itemsize
    for m, k in zip(range(line, 3 * line + 2), itertools.cycle([17, 18, 19, 21, 24]), strict=False):
        # Rows that lie far apart are not read as one stream.
        a, b = (LAYOUTS[layout](integers(rng, (k, 200), dtype))[:, :m] for layout in layouts)
        for subscripts, *operands in ("km,km->m", a, b), ("k,km->m", a[:, 0], b):
            with settings.force(**ROUTES["lanes"]):
                found = plan.of_expression(
                    parse(subscripts, [x.shape for x in operands]), operands, a.dtype, None
                )
                step = found.described.nodes.choices.variants
                assert step.m.size == m and step.kr <= 4
                check(rng, subscripts, *operands)
                out = np.ones(m, dtype)
                stc.contract(subscripts, *operands, alpha=2, beta=3, out=out)
                assert_same(out, 2 * np.einsum(subscripts, *operands) + 3)


@pytest.mark.parametrize("width", [9, 270], ids=["side by side", "overlapping"])
def test_short_crossed_rows_are_transposed_whole(rng, pretend, dtype, width):
    pretend(**LIKE_ZEN_3)  # as the model finds the other orientation nearly as fast
    memory, b = integers(rng, (6, 9 * 530 + width), dtype), integers(rng, (width, 6, 531), dtype)
    a = np.lib.stride_tricks.sliding_window_view(memory, width, axis=1)[:, ::9]
    with settings.force(caches=(4 << 10, 1 << 20, 64 << 10), **ROUTES["lanes"]):
        found = checked_plan(rng, "kcb,bkc->bc", a, b)
    step = found.described.nodes.choices.variants
    assert lanes_of(dtype) == 1 or (step.m.size == 531 and 9 <= step.nc <= 256)


@pytest.mark.parametrize(("columns", "width"), [(301, 5), (256, 8), (33, 131), (5, 259)])
def test_a_copy_that_many_columns_share_leaves_the_other_operand_few_streams(
    rng, pretend, dtype, columns, width
):
    # So fast that no step repays a whole copy of the small operand, which would leave nothing to stage.
    pretend(**LIKE_ZEN_3 | {"rates": machine.Rates(cycles=2.7e11, memory_bytes=1e12)})
    a, b = integers(rng, (70, columns, width), dtype), integers(rng, (width, 70), dtype)
    with settings.force(caches=(32 << 10, 512 << 10, 512 << 10), **ROUTES["lanes"]):
        found = checked_plan(rng, "kil,lk->il", a, b)
    step = found.described.nodes.choices.variants
    assert found.described.node_count == 1
    assert step.m.size != width or (step.kc <= 8) == (columns >= 8)
    assert step.m.size == width or width < 100 or lanes_of(dtype) == 1


def test_a_crossed_block_is_summed_a_few_rows_at_a_time(rng, dtype):
    a, b = among_nan(rng, dtype, (301, 530), (530, 301))
    with settings.force(caches=SMALL_L3, **ROUTES["lanes"]):
        found = plan.of_expression(parse("ab,ba->b", [a.shape, b.shape]), (a, b), a.dtype, None)
        step = found.described.nodes.choices.variants
        assert step.kr < step.kc
        check(rng, "ab,ba->b", a, b)


@pytest.mark.parametrize("kept", ["", "a", "b", "ab", "cb", "abc"])
@pytest.mark.parametrize("other", ["bac", "cba"])
def test_large_operands_that_run_across_each_other(rng, dtype, kept, other):
    with settings.force(caches=SMALL_L3, **ROUTES["lanes"]):
        for lengths in {"a": 70, "b": 2, "c": 531}, {"a": 3, "b": 261, "c": 67}:
            a, b = among_nan(rng, dtype, *([lengths[label] for label in term] for term in ("abc", other)))
            assert "lanes" in check(rng, f"abc,{other}->{kept}", a, b).route


@pytest.mark.parametrize("route", ["packed", "lanes"])
def test_rows_with_a_stride_of_two_are_transposed(rng, dtype, route):
    with settings.force(caches=SMALL_L3, **ROUTES[route]):
        for length in range(15, 34):  # every overlap of a last square
            a, b = (LAYOUTS["strided"](integers(rng, shape, dtype)) for shape in [(41, length), (length, 41)])
            assert route in check(rng, "ik,kj->ij" if route == "packed" else "ik,ki->ik", a, b).route


@pytest.mark.parametrize("threads", [1, 3])
def test_a_periodic_operand_over_several_blocks(rng, dtype, threads):
    with settings.override(threads=threads), settings.force(caches=SMALL_CACHES, threads=True, routes=2):
        for period in 2, 3, 5, 12, 37:
            x, factors = integers(rng, (3, 2, 700, period), dtype), integers(rng, (3, 2, period), dtype)
            for kept in "fgnx", "fnx", "nx":
                assert "lanes" in check(rng, f"fgnx,fgx->{kept}", x, factors).route


@pytest.mark.parametrize("layout", ["sliced", "strided"])
def test_dots_share_an_operand_with_a_stride_of_two(rng, dtype, layout):
    with settings.force(caches=SMALL_CACHES, **ROUTES["dot"]):
        for depth in [*range(64, 81), 700]:  # every last vector, and several stretches
            a = LAYOUTS[layout](integers(rng, (3, 257, depth), dtype))  # a block ends one row into a group
            b = LAYOUTS["strided"](integers(rng, (3, depth), dtype))
            assert check(rng, "znk,zk->zn", a, b).route == check(rng, "zk,znk->nz", b, a).route == "dot"


def test_lanes_stage_short_rows_with_a_stride_of_two(rng, dtype):
    with settings.force(**ROUTES["lanes"]):
        for depth in 15, 16, 17, 33:  # gathered, and then transposed
            a, b = LAYOUTS["strided"](integers(rng, (203, depth), dtype)), integers(rng, (depth,), dtype)
            assert "lanes" in check(rng, "nk,k->n", a, b).route


@pytest.mark.parametrize("split_vectors", [False, True])
def test_only_split_vectors_fetch_a_large_operand_from_further_ahead(rng, pretend, dtype, split_vectors):
    pretend(split_vectors=split_vectors)
    for order, rows in itertools.product(["c", "sliced", "strided"], [3, 301]):
        a, b = LAYOUTS[order](integers(rng, (rows, 70), dtype)), integers(rng, (70,), dtype)
        with settings.force(caches=SMALL_L3, **ROUTES["lanes"]):
            found = plan.of_expression(parse("ik,k->i", [a.shape, b.shape]), (a, b), a.dtype)
            assert found.described.nodes.choices.variants.fetches_far == (split_vectors and rows > 3)
            assert "lanes" in check(rng, "ik,k->i", a, b).route


def test_lanes_that_fetch_only_into_l2(rng, pretend, dtype):
    pretend(split_vectors=True)
    with settings.force(caches=(32 << 10, 512 << 10, 256), **ROUTES["lanes"]):
        for m, k in itertools.product([3, 16, 29, 70, 301], [3, 150]):
            a, b, weights = among_nan(rng, dtype, (2, k, m), (2, k, m), (2, k))
            for subscripts, x, y in ("nkm,nk->nm", a, weights), ("nkm,nkm->nm", LAYOUTS["strided"](a), b):
                found = plan.of_expression(parse(subscripts, [x.shape, y.shape]), (x, y), a.dtype)
                assert found.described.nodes.choices.variants.fetches_far
                assert "lanes" in check(rng, subscripts, x, y).route


@pytest.mark.parametrize("trait", ["slow_streaming", "split_vectors", "few_streams", None])
def test_only_some_cpus_fetch_long_runs_of_lanes(rng, pretend, dtype, trait):
    pretend(**{name: name == trait for name in ("slow_streaming", "split_vectors", "few_streams")})
    width = native.KERNELS[settings.active().kernel].vector_bytes
    gains = {64: trait in ("few_streams", None), 32: trait != "few_streams", 16: False}[width]
    for subscripts, rows in itertools.product(["ki,k->i", "ki,k->ki"], [3, 40]):
        a, b = integers(rng, (rows, 1001), dtype), integers(rng, (rows,), dtype)
        with settings.force(caches=(32 << 10, 512 << 10, 128 << 10), **ROUTES["lanes"]):
            found = plan.of_expression(parse(subscripts, [a.shape, b.shape]), (a, b), a.dtype)
            step = found.described.nodes.choices.variants
            assert any(step.fetches[0:2]) == (gains and rows == 40)
            assert "lanes" in check(rng, subscripts, a, b).route
