"""Plans for a CPU that follows only a few streams from memory, whichever CPU runs the tests."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check
from support import DTYPES, LAYOUTS, assert_same, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import layout, plan
from stc_backend.core.subscripts import parse
from stc_backend.native import machine

SMALL_L2 = (32 << 10, 64 << 10, 1 << 20)
SERVER = (48 << 10, 2 << 20, 32 << 20)


def planned(subscripts, *shapes, dtype="float64"):
    operands = [layout.placeholder(shape, np.dtype(dtype)) for shape in shapes]
    return plan.of_expression(parse(subscripts, shapes), operands, np.dtype(dtype))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_far_columns_go_in_shallow_blocks_and_short_slices(rng, pretend, kernel, dtype, threads):
    pretend(few_streams=True)
    with (
        settings.override(kernel=kernel, threads=threads),
        settings.force(caches=SMALL_L2, threads=True, **ROUTES["A in place"]),
    ):
        for subscripts, shapes in {
            "km,kn->nm": [(131, 1003), (131, 11)],
            "zkm,zkn->znm": [(2, 49, 700), (2, 49, 23)],
            "km,nk->mn": [(530, 520), (13, 530)],  # whose threads would share one slice
        }.items():
            a, b = (LAYOUTS["sliced"](integers(rng, shape, dtype)) for shape in shapes)
            assert "A in place" in check(rng, subscripts, a, b).route
            found = planned(subscripts, *shapes, dtype=dtype)
            step = found.described.nodes.choices.variants
            assert step.kc <= 48 and step.m_parts > 1 and not step.shared


@pytest.mark.parametrize(
    "few_streams, shape, is_shallow",
    [(True, (200, 9000), True), (False, (200, 9000), False), (True, (200, 600), False)],
    ids=["far", "another CPU", "in L2"],
)
def test_only_streams_from_memory_make_blocks_shallow(pretend, few_streams, shape, is_shallow):
    pretend(few_streams=few_streams)
    with settings.override(threads=1), settings.force(caches=SERVER, **ROUTES["A in place"]):
        found = planned("km,kn->nm", shape, (200, 9))
    assert (found.described.nodes.choices.variants.kc <= 48) == is_shallow


@pytest.mark.parametrize(
    "route, a, columns, is_dearer",
    [
        ("B in place", (200, 50000), 9, True),
        ("B in place", (40, 50000), 9, False),
        ("A in place", (40, 50000), 60, True),  # with C's streams
        ("A in place", (40, 50000), 9, False),
        ("A in place", (40, 65536), 9, True),  # in one set of L2
    ],
)
def test_the_model_charges_for_too_many_streams(pretend, route, a, columns, is_dearer):
    """One kernel on a fast clock, so that memory has the same large share of the time on every CPU."""

    def seconds(few_streams):
        pretend(machine.Rates(cycles=20e9), few_streams=few_streams)
        step = planned("km,kn->nm", a, (a[0], columns)).explain(None)[0]
        assert route in step.route
        return step.predicted_time

    with settings.override(kernel="portable", threads=1), settings.force(caches=SERVER, **ROUTES[route]):
        ratio = seconds(True) / seconds(False)
    if is_dearer:
        assert ratio > 1.3
    else:  # a few streams of A are cheaper than usual
        assert ratio < 1 if route == "A in place" else ratio == 1


@pytest.mark.parametrize(
    "a, columns, in_order", [((60, 8192), 20, True), ((60, 8000), 5, True), ((60, 8000), 20, False)]
)
@pytest.mark.parametrize("kernel", KERNELS)
def test_what_cannot_be_fetched_ahead_is_packed_in_order(rng, pretend, kernel, a, columns, in_order):
    pretend(few_streams=True)
    operands = integers(rng, a), integers(rng, (a[0], columns))
    with settings.override(kernel=kernel), settings.force(caches=SMALL_L2, **ROUTES["packed"]):
        assert check(rng, "km,kn->nm", *operands).route == "packed"
        found = planned("km,kn->nm", a, (a[0], columns))
    choice = found.described.nodes.choices
    step, larger = choice.variants, int(choice.swapped)
    assert (step.in_order[larger], step.fetches[larger]) == (in_order, not in_order)


@pytest.mark.parametrize(
    ("few_streams", "width", "is_fetched"), [(True, 40, False), (True, 300, True), (False, 40, True)]
)
def test_short_rows_that_follow_each_other_are_packed_with_no_fetch(
    rng, pretend, few_streams, width, is_fetched
):
    pretend(few_streams=few_streams)
    a, b = (integers(rng, (3000, width))[:, :n] for n in (37, 30))
    with settings.override(threads=1), settings.force(caches=SMALL_L2, **ROUTES["packed"]):
        assert check(rng, "km,kn->nm", a, b).route == "packed"
        found = plan.of_expression(parse("km,kn->nm", [a.shape, b.shape]), (a, b), a.dtype)
    assert list(found.described.nodes.choices.variants.fetches)[:2] == [is_fetched] * 2


def test_columns_that_lie_close_are_priced_as_on_any_cpu(pretend):
    def seconds(few_streams):
        pretend(few_streams=few_streams)
        return planned("ikl,kn->nil", (64, 4096, 64), (4096, 2)).explain(None)[0].predicted_time

    with settings.override(threads=1), settings.force(caches=SERVER, **ROUTES["A in place"]):
        assert seconds(True) == seconds(False)


def test_a_gram_product_keeps_its_triangle_whole(rng, pretend):
    pretend(few_streams=True)
    a = integers(rng, (300, 300))
    caches = (32 << 10, 640 << 10, 1 << 20)  # L2 holds a block of B, but not A
    with settings.force(caches=caches, **ROUTES["A in place"]), recorded_steps() as ran:
        np.testing.assert_array_equal(stc.einsum("ki,kj->ij", a, a), a.T @ a)
        found = planned("ki,kj->ij", a.shape, a.shape)
    choice = found.described.nodes.choices
    assert ran[0].structure == "Gram" and choice.gram.variants.unpacked_a
    assert choice.variants[choice.runnable - 1].m_parts > 1 == choice.gram.variants.m_parts


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("few_streams", [False, True])
def test_lanes_read_a_matrix_in_eight_streams_unless_those_would_fill_a_set(rng, pretend, few_streams, dtype):
    def rows_at_once(shape, l1):
        a, b = integers(rng, shape, dtype), integers(rng, shape[:1], dtype)
        with settings.force(caches=(l1 << 10, 1 << 20, 64 << 10), **ROUTES["lanes"]):
            found = plan.of_expression(parse("ki,k->i", [a.shape, b.shape]), (a, b), a.dtype)
            assert_same(stc.einsum("ki,k->i", a, b), b @ a)
        return found.described.nodes.choices.variants.kc

    pretend(few_streams=few_streams)
    is_wide = native.KERNELS[settings.active().kernel].vector_bytes == 64
    most = 8 if few_streams and is_wide else 4
    assert rows_at_once((531, 1003), 32) == rows_at_once((17, 1024), 48) == most
    assert rows_at_once((17, 1024), 32) == 4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("few_streams", [False, True])
def test_dots_from_memory_take_more_streams(rng, pretend, few_streams, kernel, dtype):
    pretend(few_streams=few_streams)
    with (
        settings.override(kernel=kernel),
        settings.force(caches=(32 << 10, 64 << 10, 64 << 10), **ROUTES["dot"]),
    ):
        for subscripts, shapes in [
            ("k,k->", [(40_004,), (40_004,)]),
            ("k,k->", [(40_003,), (40_003,)]),
            ("k->", [(40_004,)]),
            ("jk,jk->", [(5, 4100), (5, 4100)]),
            ("ik,k->i", [(39, 1003), (1003,)]),
            ("ik,k->i", [(257, 2100), (2100,)]),  # whose last block is a lone row
        ]:
            operands = [LAYOUTS["sliced"](integers(rng, shape, dtype)) for shape in shapes]
            found = plan.of_expression(parse(subscripts, shapes), operands, np.dtype(dtype))
            step = found.described.nodes.choices.variants
            gains = few_streams or native.KERNELS[kernel].vector_bytes == 32
            assert (native.ROUTES[step.route], step.more_dots) == ("dot", gains)
            assert_same(stc.einsum(subscripts, *operands), np.einsum(subscripts, *operands))
