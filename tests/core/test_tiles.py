"""The loops for classical tiles: operands in place, every edge of a tile, and batches of small entries."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check
from support import DTYPES, LAYOUTS, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

PACKED = ["packed", "A in place", "B in place"]
CACHES = [None, (32 << 10, 64 << 10, 64 << 10)]  # with the second, the kernel fetches every operand


@pytest.fixture(params=KERNELS)
def kernel(request):
    with settings.override(kernel=request.param, threads=1):
        yield


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("caches", CACHES)
@pytest.mark.usefixtures("kernel")
def test_a_in_place_at_every_edge(rng, dtype, caches):
    a, b = (LAYOUTS["sliced"](integers(rng, (300, n), dtype)) for n in (250, 11))  # with NaN around them
    with settings.force(caches=caches, **ROUTES["A in place"]), np.errstate(all="raise"):
        for number, rows in enumerate(range(200, 249)):
            depth, columns = [1, 2, 7, 38, 300][number % 5], 2 + number % 9
            x, y = a[:depth, :rows], b[:depth, :columns]
            assert "A in place" in check(rng, "ki,kj->ij", x, y).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("run", [16, 32, 149])
@pytest.mark.usefixtures("kernel")
def test_a_in_place_in_several_runs(rng, dtype, run):
    a, b = integers(rng, (13, 20, run), dtype), integers(rng, (20, 10), dtype)
    with settings.force(caches=CACHES[1], **ROUTES["A in place"]):
        assert "A in place" in check(rng, "akb,kj->ajb", LAYOUTS["sliced"](a), b).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", PACKED)
@pytest.mark.usefixtures("kernel")
def test_a_short_or_narrow_last_tile_leaves_its_neighbours_alone(rng, dtype, route):
    short, narrow = [(rows, 19) for rows in range(97, 113)], [(101, columns) for columns in range(2, 16)]
    with settings.force(**ROUTES[route]), recorded_steps() as ran:
        for rows, columns in short + narrow:
            a, b = integers(rng, (40, rows), dtype), integers(rng, (columns, 40), dtype)
            room = np.full((columns + 8, rows + 1), 7, dtype)
            stc.einsum("ki,jk->ji", a, b, out=room[:columns, :-1])
            np.testing.assert_array_equal(room, np.pad(b @ a, [(0, 8), (0, 1)], constant_values=7))
    assert all(route in report.route for report in ran)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", PACKED)
@pytest.mark.usefixtures("kernel")
def test_a_result_without_neighbours(rng, dtype, route):
    a, b = integers(rng, (40, 101), dtype), integers(rng, (19, 40), dtype)
    room = np.full((19, 101, 3), 7, dtype)
    with settings.force(caches=CACHES[1], **ROUTES[route]), recorded_steps() as ran:
        stc.einsum("ki,jk->ji", a, b, out=room[..., 1])
    assert route in ran[0].route
    np.testing.assert_array_equal(room[..., 1], b @ a)
    assert (room[..., ::2] == 7).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", PACKED)
@pytest.mark.parametrize("caches", CACHES)
@pytest.mark.usefixtures("kernel")
def test_entries_that_share_one_block(rng, dtype, route, caches):
    """More of them than the engine takes at once, at uneven distances."""
    a, b = integers(rng, (15, 10, 9, 50), dtype), integers(rng, (10, 15, 7, 9), dtype)
    with settings.force(caches=caches, **ROUTES[route]):
        assert route in check(rng, "abki,bajk->abij", a, b).route
        assert route in check(rng, "abki,bajk->abij", a[::-1], b).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["packed", "lanes"])
@pytest.mark.parametrize("caches", CACHES)
@pytest.mark.usefixtures("kernel")
def test_short_runs_along_k_are_transposed(rng, dtype, route, caches):
    """In squares, slabs and single columns, which overlap. NaN lies between the runs."""
    with settings.force(caches=caches, **ROUTES[route]):
        for run in range(2, 19):
            a, b = (LAYOUTS["sliced"](integers(rng, (n, 3, run), dtype)) for n in (101, 13))
            assert route in check(rng, "ipq,jpq->ij", a, b).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("caches", CACHES)
@pytest.mark.usefixtures("kernel")
def test_a_short_innermost_axis_before_a_long_one(rng, dtype, caches):
    """Memory then runs across the vectors, for copies, for sums of blocks and for the guard's scan."""
    for run in 2, 3, 5:
        a, b = integers(rng, (22, 70, run), dtype), integers(rng, (22, 37, run), dtype)
        for strassen in False, True:
            with (
                stc.options(accuracy="normwise"),
                settings.force(caches=caches, strassen=strassen, **ROUTES["packed"]),
            ):
                assert bool(check(rng, "kie,kje->ij", a, b).levels) == strassen
                assert (
                    bool(check(rng, "ike,kj->iej", a, b.reshape(-1)[: 70 * 9].reshape(70, 9)).levels)
                    == strassen
                )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("kernel")
def test_long_lists_of_dots_go_row_by_row_where_that_is_faster(rng, dtype):
    isa = native.KERNELS[settings.active().kernel]
    with settings.force(caches=CACHES[1], **ROUTES["dot"]):
        for depth in [65, 96, 150]:
            a, b = (LAYOUTS["sliced"](integers(rng, (1001, depth), dtype)) for _ in "ab")
            assert "dot" in check(rng, "nk,nk->n", a, b).route
            found = plan.of_expression(parse("nk,nk->n", [a.shape] * 2), (a, b), a.dtype)
            step = found.described.nodes.choices.variants
            assert step.row_by_row == (isa.vector_bytes == 64 and not isa.slow_moves)
            assert bool(step.ahead[0]) == bool(step.ahead[1]) == (not isa.split_vectors)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("kernel")
def test_a_gram_product_reads_a_in_place(rng, dtype):
    a = integers(rng, (300, 101), dtype)
    with settings.force(**ROUTES["A in place"]), recorded_steps() as ran:
        np.testing.assert_array_equal(stc.einsum("ki,kj->ij", a, a), a.T @ a)
        found = plan.of_expression(parse("ki,kj->ij", [a.shape] * 2), (a, a), a.dtype)
    assert ran[0].structure == "Gram" and found.described.nodes.choices.gram.variants.unpacked_a


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("route", PACKED)
@pytest.mark.usefixtures("kernel")
def test_a_small_gram_product_is_symmetric_without_mirroring(rng, dtype, route):
    with settings.force(**ROUTES[route]), stc.options(structure="dense"), recorded_steps() as ran:
        for side in range(10, 48):
            a = rng.standard_normal((77, side)).astype(dtype)
            gram = stc.einsum("ki,kj->ij", a, a)
            np.testing.assert_array_equal(gram, gram.T)
    assert not any(report.structure for report in ran)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", PACKED)
@pytest.mark.usefixtures("kernel")
def test_spare_columns_of_a_tile_raise_no_flag(dtype, route):
    a = np.full((30, 500), 0.3, dtype)
    with settings.force(**ROUTES[route]):
        for columns in range(2, 8):
            with np.errstate(all="ignore"):  # leaves the workspace full of numbers that underflow
                stc.tensordot(a, np.full((30, 8), np.finfo(dtype).smallest_normal / 7, dtype), (0, 0))
            with np.errstate(all="raise"):
                np.testing.assert_allclose(stc.tensordot(a, np.ones((30, columns), dtype), (0, 0)), 9, 1e-5)


@pytest.mark.usefixtures("kernel")
def test_a_is_packed_once_for_all_columns_of_a_deep_b_in_place(rng):
    a, b = integers(rng, (10, 3000)), integers(rng, (200, 3000))
    with settings.force(**ROUTES["B in place"]):
        found = plan.of_expression(parse("ik,jk->ij", [a.shape, b.shape]), (a, b), a.dtype)
        assert "B in place" in check(rng, "ik,jk->ij", a, b).route
    step = found.described.nodes.choices.variants
    assert step.kc < step.k.size and step.nc == step.n.size
