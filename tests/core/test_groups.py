"""Batches whose entries share cache lines, and so go through the loops in groups."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check
from numpy.lib.stride_tricks import sliding_window_view
from support import DTYPES, LAYOUTS, integers, recorded_steps

import stc
from stc_backend import native, settings

SMALL_CACHES = (4 << 10, 512 << 10, 64 << 10)  # for several blocks of k, and groups of up to 16


@pytest.fixture(params=KERNELS)
def grouped(request):
    with settings.override(kernel=request.param, threads=1), settings.force(grouped=True, **ROUTES["packed"]):
        yield


def operands(rng, subscripts, dtype, **lengths):
    """With NaN around them."""
    terms = subscripts.split("->")[0].split(",")
    return [LAYOUTS["sliced"](integers(rng, [lengths[x] for x in term], dtype)) for term in terms]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("subscripts", ["ikz,kjz->ijz", "kiz,zjk->zij"])
@pytest.mark.usefixtures("grouped")
def test_every_length_of_a_group(rng, dtype, subscripts):
    with np.errstate(all="raise"):
        for z in [*range(4, 20), 67, 131]:
            a, b = operands(rng, subscripts, dtype, i=13 + z % 11, j=5 + z % 7, k=6, z=z)
            assert "grouped" in check(rng, subscripts, a, b).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("grouped")
def test_entries_with_a_stride_of_two(rng, dtype):
    with np.errstate(all="raise"):
        for z in 4, 7, 8, 9, 16, 19, 67:
            a, b = (LAYOUTS["strided"](integers(rng, shape, dtype)) for shape in ((29, 6, z), (6, 11, z)))
            assert a.strides[-1] == 2 * a.itemsize
            assert "grouped" in check(rng, "ikz,kjz->zij", a, b).route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("beta", [0, 2])
@pytest.mark.parametrize("route", ["packed", "B in place"])
@pytest.mark.usefixtures("grouped")
def test_a_result_whose_entries_are_neighbours(rng, dtype, beta, route):
    for i, j, k, z in [(13, 9, 6, 16), (150, 37, 3, 19), (7, 18, 1100, 33), (26, 50, 9, 131), (21, 35, 4, 9)]:
        a, b = operands(rng, "ikz,zjk", dtype, i=i, j=j, k=k, z=z)
        room = integers(rng, (i + 1, j, z + 1), dtype)
        want, out = room.copy(), room[:-1, :, :-1]
        want[:-1, :, :-1] = (1 + beta) * np.einsum("ikz,zjk->ijz", a, b) + beta * out
        with settings.force(**ROUTES[route]), recorded_steps() as ran, np.errstate(all="raise"):
            stc.contract("ikz,zjk->ijz", a, b, alpha=1 + beta, beta=beta, out=out)
        assert "grouped" in ran[0].route
        assert route in ran[0].route
        np.testing.assert_array_equal(room, want)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("subscripts", ["ikzr,zjkr->zij", "ikzr,zkj->zirj"])
@pytest.mark.usefixtures("grouped")
def test_a_short_run_lies_within_each_entry(rng, pretend, dtype, subscripts):
    pretend(few_streams=False)
    for r in 2, 3, 4, 9, 12:
        a, b = operands(rng, subscripts, dtype, i=11, j=9, k=5, z=6, r=r)
        assert "grouped" in check(rng, subscripts, a, b).route


@pytest.mark.parametrize(("few_streams", "longest"), [(False, 31), (True, 15)])
@pytest.mark.usefixtures("grouped")
def test_entries_that_lie_far_apart_go_one_by_one(rng, pretend, few_streams, longest):
    pretend(few_streams=few_streams)
    for k in longest, longest + 1:
        a, b = integers(rng, (40, 6, k)), integers(rng, (50, 6, k))
        assert ("grouped" in check(rng, "izk,jzk->zij", a, b).route) == (k == longest)


@pytest.mark.parametrize("slow_moves", [False, True])
@pytest.mark.usefixtures("grouped")
def test_a_groups_panels_go_to_l3_only_where_that_is_fast(rng, pretend, slow_moves):
    pretend(slow_moves=slow_moves)
    a, b = operands(rng, "ikz,kjz", "f8", i=100, j=100, k=128, z=64)
    with settings.force(caches=(48 << 10, 1 << 20, 32 << 20)):
        ran = check(rng, "ikz,kjz->zij", a, b)
    assert "grouped" in ran.route and (ran.workspace < 4 << 20) == slow_moves


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["packed", "A in place", "B in place"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("grouped")
def test_several_blocks_of_several_groups(rng, dtype, route, threads):
    subscripts = "yzkj,iykz->zyij" if route == "A in place" else "yzjk,iykz->zyij"
    with (
        settings.override(threads=threads),
        settings.force(caches=SMALL_CACHES, threads=True, **ROUTES[route]),
    ):
        ran = [
            check(rng, subscripts, *operands(rng, subscripts, dtype, i=i, j=j, k=k, y=y, z=19)).route
            for i, j, k, y in [(30, 70, 150, 1), (4, 50, 900, 1), (4, 49, 9, 5)]
        ]
    assert all("grouped" in each for each in ran), ran
    assert all(route in each for each in ran[route == "B in place" :]), ran  # which needs a short m


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("grouped")
def test_entries_that_overlap(rng, dtype):
    windows = sliding_window_view(integers(rng, (21, 60), dtype), 35, axis=1)
    assert "grouped" in check(rng, "izk,zkj->zij", windows, integers(rng, (26, 35, 9), dtype)).route


@pytest.mark.usefixtures("grouped")
def test_mixed_types(rng):
    a, b = integers(rng, (30, 20, 9), np.float32), integers(rng, (20, 25, 9), np.complex128)
    assert "grouped" in check(rng, "ikz,kjz->ijz", a, b).route


def test_a_large_interleaved_batch_goes_in_groups_by_itself(rng):
    a, b = integers(rng, (700, 300, 24), np.float64), integers(rng, (300, 40, 24), np.float64)
    with recorded_steps() as ran:
        got = stc.einsum("ikz,kjz->zij", a, b)
    np.testing.assert_array_equal(got, a.transpose(2, 0, 1).copy() @ b.transpose(2, 0, 1).copy())
    assert "grouped" in ran[0].route


@pytest.mark.parametrize("l2", [512 << 10, 2 << 20, 4 << 20])
@pytest.mark.parametrize("threads", [1, 2, 64, 128])
def test_a_group_keeps_within_the_workspace(threads, l2):
    a = np.empty((700, 700, 64), complex)  # never read
    options = stc.options(algorithm="classical", structure="dense")
    with (
        options,
        settings.override(threads=threads),
        settings.force(grouped=True, threads=True, caches=(48 << 10, l2, 96 << 20), **ROUTES["packed"]),
    ):
        step = stc.explain("ikz,kjz->zij", a, a).steps[0]
    assert "grouped" in step.route
    assert step.workspace < native.lib.STC_KEPT_BYTES
