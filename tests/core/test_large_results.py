"""How a result that exceeds the caches is written, whichever CPU runs the tests."""

import itertools

import numpy as np
import pytest
from exact import KERNELS, ROUTES, step_of
from support import DTYPES, LAYOUTS, integers, recorded_steps

import stc
from stc_backend import native, settings
from stc_backend.core import layout

SMALL_L3 = (32 << 10, 512 << 10, 16 << 10)
SERVER = (48 << 10, 2 << 20, 32 << 20)
STREAMING = {"slow_moves": False, "slow_streaming": False, "few_streams": False}
GUARD = 77  # around a result


@pytest.fixture(params=KERNELS)
def each_kernel(request):
    with settings.override(kernel=request.param, threads=2):
        yield native.KERNELS[request.param]


def room_for(shape, dtype, start):
    """A buffer, and an array in it that begins so many entries after the start of a cache line."""
    room = np.full(np.prod(shape) + 64, GUARD, dtype)
    start += -room.ctypes.data % 64 // room.itemsize
    return room, room[start:][: np.prod(shape)].reshape(shape)


def assert_holds_only(room, out, want):
    np.testing.assert_array_equal(out, want)
    out[...] = GUARD
    assert (room == GUARD).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["packed", "B in place"])
@pytest.mark.usefixtures("tiny_threads")
def test_stores_that_bypass_the_cache_suit_any_alignment(rng, pretend, each_kernel, route, dtype):
    pretend(**STREAMING)
    streamed = set()
    for rows, (start, gap) in itertools.product([21, 48, 50, 127, 1104], [(0, 0), (1, 0), (0, 1)]):
        a, b = integers(rng, (5, rows), dtype), integers(rng, (403, 5), dtype)
        room, out = room_for((403, rows + gap), dtype, start)
        out = out[:, :rows]
        with settings.force(caches=SMALL_L3, **ROUTES[route]):
            _, step = step_of("ki,jk->ji", a, b, out)
            is_short = step.m.size == rows and rows < 1104 and not gap
            is_long = each_kernel.vector_bytes == 32 and step.mc * a.itemsize > 2048
            assert step.streams == (
                (is_short or is_long or each_kernel.vector_bytes == 64) and not step.unpacked_a
            )
            streamed |= {rows} if step.streams and is_short else set()
            stc.einsum("ki,jk->ji", a, b, out=out)
        assert_holds_only(room, out, b @ a)
    assert streamed >= {21, 48, 50} or dtype != "float64"  # a vector of one element may run either way


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("route", ["packed", "lanes"])
@pytest.mark.usefixtures("each_kernel", "tiny_threads")
def test_long_columns_are_streamed_in_pieces(rng, pretend, route, dtype):
    pretend(**STREAMING)
    for (rows, columns), (start, gap) in itertools.product(
        [(1537, 13), (2304, 8), (9001, 19)], [(0, 0), (1, 0), (3, 1)]
    ):
        a, b = integers(rng, (2, rows), dtype), integers(rng, (2, columns), dtype)
        room, out = room_for((columns, rows + gap), dtype, start)
        out = out[:, :rows]
        with settings.force(caches=SMALL_L3, **ROUTES[route]):
            _, step = step_of("ki,kj->ji", a, b, out)
            assert step.streams and step.m.size == rows
            stc.einsum("ki,kj->ji", a, b, out=out)
        assert_holds_only(room, out, b.T @ a)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", ["c", "strided"])
@pytest.mark.usefixtures("each_kernel")
def test_long_columns_that_sum_nothing_are_streamed_from_anywhere(rng, pretend, order, dtype):
    pretend(**STREAMING, split_vectors=True)
    real = np.finfo(dtype).dtype
    for start, other in itertools.product(range(17), ["ji", "j", "i"]):
        rows = 600 + start
        a = LAYOUTS[order](integers(rng, (9, rows), dtype))
        b = integers(rng, {"ji": a.shape, "j": 9, "i": rows}[other], dtype)
        # A complex result may start half an entry into a line, and then no vector of it is aligned.
        room, out = room_for((9, (rows + 1) * a.itemsize // real.itemsize), real, start)
        out = out.view(dtype)[:, :rows]
        with settings.force(caches=SMALL_L3, **ROUTES["lanes"]):
            _, step = step_of(f"ji,{other}->ji", a, b, out)
            assert step.streams and step.mc == rows
            stc.einsum(f"ji,{other}->ji", a, b, out=out)
        assert_holds_only(room, out.view(real), np.einsum(f"ji,{other}->ji", a, b, order="C").view(real))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", ["c", "strided"])
@pytest.mark.parametrize("rows", [37, 64, 301])
def test_short_columns_of_lanes_are_streamed_together(rng, pretend, each_kernel, rows, order, dtype):
    pretend(**STREAMING, split_vectors=False)
    a, b = LAYOUTS[order](integers(rng, (5, 99, rows), dtype)), integers(rng, (5, 99), dtype)
    for alpha, beta in (1, 0), (2, 0), (1, 1):
        room, out = room_for((5, 100, rows), dtype, 3)
        out = out[:, :99]
        with settings.force(caches=SMALL_L3, **ROUTES["lanes"]):
            _, step = step_of("eji,ej->eji", a, b, out)
            assert step.streams == (each_kernel.vector_bytes >= 32)
            stc.contract("eji,ej->eji", a, b, alpha=alpha, beta=beta, out=out)
        assert_holds_only(room, out, alpha * a * b[..., None] + beta * GUARD)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", ["c", "sliced", "strided"])
@pytest.mark.usefixtures("each_kernel")
def test_streamed_columns_in_several_runs(rng, pretend, order, dtype):
    pretend(**STREAMING)
    a, b = integers(rng, (5, 23), dtype), LAYOUTS[order](integers(rng, (9, 101, 5), dtype))
    for alpha, beta in (1, 0), (2, 0), (1, 1):
        room, out = room_for((9, 103, 23), dtype, 3)
        out = out[:, :101]
        with settings.force(caches=SMALL_L3, **ROUTES["B in place"]):
            _, step = step_of("ki,ejk->eji", a, b, out)
            assert step.streams or dtype != "float64"
            stc.contract("ki,ejk->eji", a, b, alpha=alpha, beta=beta, out=out)
        assert_holds_only(room, out, alpha * b @ a + beta * GUARD)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("threads", "split_vectors"), [(1, False), (3, False), (3, True)])
def test_the_direct_route_streams_a_result_that_is_one_run(
    rng, pretend, each_kernel, threads, split_vectors, dtype
):
    pretend(**STREAMING, split_vectors=split_vectors)
    for (subscripts, *shapes), (start, gap) in itertools.product(
        [
            ("zki,zkj->zji", (1501, 2, 3), (1501, 2, 2)),
            ("zik,kj->zji", (203, 9, 5), (5, 7)),  # A is staged
            ("yzki,zykj->yzji", (7, 23, 3, 37), (23, 7, 3, 5)),
            ("zki,zkj->zji", (13, 3, 101), (13, 3, 67)),  # an entry exceeds L1
            ("zki,zkj->zji", (25, 300, 17), (25, 300, 13)),  # in several blocks of k
        ],
        [(0, 0), (1, 0), (3, 1)],
    ):
        a, b = (integers(rng, shape, dtype) for shape in shapes)
        want = np.einsum(subscripts, a, b)
        gains = split_vectors or {16: False, 32: True, 64: a.shape[1] != 300}[each_kernel.vector_bytes]
        for alpha, beta in (1, 0), (2, 0), (1, 1):
            room, out = room_for((*want.shape[:-1], want.shape[-1] + gap), dtype, start)
            out = out[..., : want.shape[-1]]
            with (
                settings.override(threads=threads),
                settings.force(caches=SMALL_L3, threads=True, **ROUTES["direct"]),
            ):
                _, step = step_of(subscripts, a, b, out)
                assert (native.ROUTES[step.route], step.streams) == ("direct", gains and not gap)
                stc.contract(subscripts, a, b, alpha=alpha, beta=beta, out=out)
            assert_holds_only(room, out, alpha * want + beta * GUARD)


def test_the_direct_route_buffers_no_large_entry(pretend, each_kernel):
    """Or many threads' buffers would exceed the cap on workspace."""
    pretend(**STREAMING)
    for side, fits in (100, True), (200, False):
        a, b = (layout.placeholder((2000, 4, side), np.dtype(float)) for _ in "ab")
        with settings.force(caches=SERVER, **ROUTES["direct"]):
            _, step = step_of("zki,zkj->zji", a, b)
        assert native.ROUTES[step.route] == "direct"
        assert step.streams == (fits and each_kernel.vector_bytes > 16)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("each_kernel")
def test_a_batch_of_shallow_gram_products_beyond_the_caches(rng, pretend, dtype):
    pretend(**STREAMING)
    a = integers(rng, (6, 5, 61), dtype)
    with settings.force(caches=SMALL_L3, structure=True, **ROUTES["packed"]), recorded_steps() as ran:
        got = stc.einsum("eki,ekj->eij", a, a)
    assert ran[0].structure == "Gram"
    np.testing.assert_array_equal(got, a.swapaxes(1, 2) @ a)


@pytest.mark.parametrize("slow_moves", [False, True])
def test_shallow_tiles_fetch_only_a_c_that_is_far_for_this_cpu(pretend, each_kernel, slow_moves):
    def fetches(side):
        a, b = (layout.placeholder(shape, np.dtype(float)) for shape in [(side, 8), (8, side)])
        _, step = step_of("ik,kj->ij", a, b)
        return step.fetches[2]

    pretend(slow_moves=slow_moves)
    with settings.force(caches=SERVER, **ROUTES["packed"]):
        assert not fetches(256)
        assert fetches(1024) == slow_moves
        assert fetches(2048) == (slow_moves or each_kernel.vector_bytes == 64)


@pytest.mark.parametrize("slow_streaming", [False, True])
@pytest.mark.usefixtures("each_kernel")
def test_slow_moves_stream_long_columns_only_under_the_shallowest_k(rng, pretend, slow_streaming):
    def streams(rows, depth):
        a, b = integers(rng, (depth, rows), "float64"), integers(rng, (depth, 59), "float64")
        room, out = room_for((59, rows), "float64", 0)
        _, step = step_of("ki,kj->ji", a, b, out)
        stc.einsum("ki,kj->ji", a, b, out=out)
        assert_holds_only(room, out, b.T @ a)
        assert step.m.size == rows
        return step.streams

    pretend(slow_moves=True, slow_streaming=slow_streaming)
    with settings.force(caches=SMALL_L3, **ROUTES["packed"]):
        assert streams(1200, 12) == streams(1201, 4) == streams(48, 24) == (not slow_streaming)
        assert not streams(1200, 13) and not streams(1201, 5)


@pytest.mark.usefixtures("each_kernel")
def test_the_operands_count_towards_the_room_that_a_result_needs(pretend):
    def streams(rows, depth):
        a, b = (layout.placeholder(shape, np.dtype(float)) for shape in [(rows, depth), (depth, 24)])
        _, step = step_of("ik,kj->ij", a, b, layout.placeholder((rows, 24), np.dtype(float)))
        return step.streams

    pretend(**STREAMING, split_vectors=True)
    with settings.force(caches=SERVER, **ROUTES["B in place"]):
        assert not streams(90_000, 4) and streams(90_000, 16) and streams(120_000, 4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.usefixtures("each_kernel")
def test_long_columns_of_lanes_start_anywhere_in_a_cache_line(rng, depth, dtype):
    for rows, start in itertools.product([512, 519, 543], range(0, 16, 3)):
        a, b = integers(rng, (depth, rows), dtype), integers(rng, (depth, 5), dtype)
        room, out = room_for((5, rows), dtype, start)
        with settings.force(**ROUTES["lanes"]):
            _, step = step_of("ki,kj->ji", a, b, out)
            assert step.mc == rows
            stc.einsum("ki,kj->ji", a, b, out=out)
        assert_holds_only(room, out, b.T @ a)


@pytest.mark.parametrize("split_vectors", [False, True])
def test_zen_5_streams_only_what_exceeds_all_of_l3(rng, pretend, each_kernel, split_vectors):
    pretend(**STREAMING, split_vectors=split_vectors)
    a, b = integers(rng, (2, 21), "float64"), integers(rng, (4000, 2), "float64")
    is_zen_5 = each_kernel.vector_bytes == 64 and not split_vectors
    for l3, streams in (512 << 10, True), (1 << 20, not is_zen_5), (2 << 20, False):
        with settings.force(caches=(32 << 10, 512 << 10, l3), **ROUTES["packed"]):
            _, step = step_of("ki,jk->ji", a, b, np.empty((4000, 21)))
        assert step.streams == streams
