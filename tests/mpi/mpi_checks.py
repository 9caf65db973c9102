"""Checks that every rank runs. test_mpi.py launches them: `mpiexec -n 4 python mpi_checks.py NAME ..`."""

import itertools
import math
import os
import resource
import sys
import time
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import opt_einsum as oe
import pytest
from exact import block_pair, scattered
from mpi4py import MPI
from opt_einsum.testing import rand_equation
from support import DTYPES, integers, recorded_steps
from threadpoolctl import threadpool_info

import stc
from stc_backend import mpi, step
from stc_backend.mpi import cores, mesh, messages, schedule
from stc_backend.mpi.summa import Feed
from stc_backend.native import cpus

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
rng = np.random.default_rng(7)  # the same on all ranks, so that each knows the whole answer

EXPRESSIONS = [
    *("ij,jk->ik", "ij,kj->ki", "bmej,aeim->abij", "bij,bjk->bik", "ijb,jkb->kbi", "ijk,kjl->il"),
    *("i,i->", "ij,ij->", "ij,ji->", "ij,j->i", "i,j->ij", "ij,ji->ij", "ij,->ji", ",->", "ij,kl->kjil"),
    *("ij,jk->k", "ab,ac->", "ij,j->", "iij,jk->k", "iij,jkk->ik", "...ij,...jk->...ik", "ij,jk"),
    *("ij->ji", "ij->", "ijk->j", "ii->i", "ii", "iji->j"),
    *("ij,jk,kl->il", "ij,jk,ki->", "ia,ja,ka->ijk", "pi,qj,ijkl,rk,sl->pqrs"),
]


def spread(array, comm=WORLD, split=None):
    return mpi.scatter(array if mesh.mesh_of(comm).rank == 0 else None, comm, split=split)


def spread_anyhow(array, comm=WORLD):
    """In a random layout: any two axes or copies, even or ragged blocks, any strides."""
    grid = mesh.mesh_of(comm)
    axes = [*range(array.ndim), *range(array.ndim), None]
    split = [axes[i] for i in rng.integers(len(axes), size=2)]
    if split[0] == split[1]:
        return spread(array, comm)
    if rng.random() < 0.5:
        return spread(array, comm, split)
    index = [slice(None)] * array.ndim
    for axis, ranks, mine in zip(split, grid.shape, grid.coords, strict=True):
        if axis is not None:
            cuts = [0, *sorted(rng.integers(array.shape[axis] + 1, size=ranks - 1)), None]
            index[axis] = slice(cuts[mine], cuts[mine + 1])
    return mpi.from_local(array[(*index, ...)].copy("K"), comm, split=split)


def assert_holds(tensor, expected):
    """Every rank's block is right, copies included, and so is the gathered whole."""
    expected = np.asarray(expected)
    assert tensor.shape == expected.shape
    np.testing.assert_array_equal(tensor.local, expected[(*tensor.slices, ...)], strict=True)
    whole = tensor.gather()
    if tensor.mesh.rank == 0:
        np.testing.assert_array_equal(whole, expected, strict=True)
    else:
        assert whole is None


def operands_for(subscripts, dtype, lengths=(1, 2, 3, 5, 7, 13)):
    terms = subscripts.split("->")[0].replace("...", "z").split(",")
    sizes = {label: rng.choice(lengths) for label in sorted(set("".join(terms)))}
    return [np.asarray(scattered(rng, [sizes[label] for label in term], dtype)) for term in terms]


@contextmanager
def panels_of(width, message_bytes=mesh.MESSAGE_BYTES):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "PANEL_WIDTH", width)
        patch.setattr(schedule, "SMALLEST_PANEL", 0)
        patch.setattr(messages, "MESSAGE_BYTES", message_bytes)
        schedule.schedule.cache_clear()
        yield
    schedule.schedule.cache_clear()


@contextmanager
def observing(observer):
    step.observers.append(lambda report, seconds: observer(report))
    try:
        yield
    finally:
        step.observers.pop()


def construction():
    for shape, dtype in zip([(), (1,), (11,), (1, 9), (7, 0), (5, 2, 11)], itertools.cycle([*DTYPES, ">i4"])):
        array = np.asarray(scattered(rng, shape, dtype))
        native = array.astype(array.dtype.newbyteorder("="))
        assert_holds(spread(array), native)
        assert_holds(spread_anyhow(array).redistribute(), native)
        assert_holds(stc.transpose(spread_anyhow(array)), native.T)

    filled = mpi.zeros((9, 4, 10), WORLD, dtype="f4")
    whole = integers(rng, filled.shape, "f4")
    filled.local[...] = whole[filled.slices]
    filled.local *= 2
    assert_holds(filled, 2 * whole)
    assert WORLD.allreduce(filled.local.size) == whole.size

    grid = filled.mesh
    blocks = [
        [integers(rng, (r + 1, 2 * c), "f8") for c in range(grid.shape[1])] for r in range(grid.shape[0])
    ]
    mine = blocks[grid.coords[0]][grid.coords[1]]
    joined = mpi.from_local(mine, WORLD)
    assert joined.local is mine
    assert_holds(joined, np.block(blocks))
    line = mpi.Mesh(WORLD, shape=(WORLD.size, 1))
    assert_holds(mpi.from_local([WORLD.rank], line), np.arange(WORLD.size))


def expressions():
    with panels_of(4, message_bytes=512):
        for number, subscripts in enumerate(EXPRESSIONS * 2):
            arrays = operands_for(subscripts, DTYPES[(number + number // 4) % 4])
            expected, tensors = np.einsum(subscripts, *arrays), list(map(spread_anyhow, arrays))
            assert_holds(stc.einsum(subscripts, *tensors), expected)
            assert_holds(oe.contract(subscripts, *tensors, backend="stc"), expected)
            out = spread_anyhow(np.full_like(expected, math.nan))
            assert oe.contract(subscripts, *tensors, backend="stc", out=out) is out
            assert_holds(out, expected)


def networks():
    for count, optimize in [(6, None), (10, "random-greedy"), (16, None)]:
        subscripts, shapes = rand_equation(count, 3, n_out=2, d_min=2, d_max=3, seed=count)
        subscripts, shapes = WORLD.bcast((subscripts, shapes))
        arrays = [rng.integers(-1, 2, shape).astype(float) for shape in shapes]
        expected, tensors = oe.contract(subscripts, *arrays), list(map(spread, arrays))
        assert_holds(stc.einsum(subscripts, *tensors, optimize=optimize), expected)
        assert_holds(oe.contract(subscripts, *tensors, backend="stc"), expected)


def updates():
    pairs = [subscripts for subscripts in EXPRESSIONS if subscripts.count(",") == 1]
    with panels_of(3):
        for subscripts, dtype in zip(pairs * 2, itertools.cycle([*DTYPES, "float64"])):
            a, b = operands_for(subscripts, dtype, lengths=(0, 1, 2, 4, 5, 7, 9, 11))
            product = np.einsum(subscripts, a, b)
            alpha, beta = [(1, 1), (-2, 3), (3, 0), (1j, 2 - 1j)][rng.integers(3 + (a.dtype.kind == "c"))]
            before = np.asarray(integers(rng, product.shape, dtype))
            out = spread_anyhow(before)
            block = out.local
            assert (
                stc.contract(subscripts, *map(spread_anyhow, (a, b)), alpha=alpha, beta=beta, out=out) is out
            )
            assert out.local is block
            assert_holds(out, alpha * product + beta * before)

        square = integers(rng, (11, 11), "f8")
        tensor = spread(square)
        stc.contract("ij,jk->ik", tensor, stc.transpose(tensor), beta=2, out=tensor)
        assert_holds(tensor, expected := square @ square.T + 2 * square)
        tensor[:] = stc.transpose(tensor)
        assert_holds(tensor, expected.T)


def numpy_rules():
    a, b = integers(rng, (7, 9), "c8"), integers(rng, (9, 5), "f8")
    x, y = spread(a), spread(b)
    assert_holds(stc.matmul(x, y), a @ b)
    assert_holds(stc.matmul(a, y), a @ b)
    assert_holds(stc.tensordot(x, y, (-1, 0)), a @ b)
    assert_holds(stc.vecdot(x, x, axis=0), np.vecdot(a, a, axis=0))
    assert_holds(stc.einsum(x, [0, 1], y, [1, 2]), a @ b)
    assert_holds(stc.einsum("ij,jk", spread(a[:, :1]), y), np.einsum("ij,jk", a[:, :1], b))
    assert_holds(stc.einsum("ij,ij->ij", spread(a[:1]), x), a[:1] * a)
    assert_holds(stc.einsum("ij,jk", x, y, dtype="c8", casting="same_kind"), (a @ b).astype("c8"))
    narrow = mpi.zeros((7, 5), dtype="c8")
    assert_holds(stc.einsum("ij,jk", x, y, out=narrow, casting="same_kind"), (a @ b).astype("c8"))
    assert stc.einsum("ij,jk->ki", x, y, order="C").local.flags.c_contiguous
    assert stc.einsum("ij,jk->ik", x, y, order="F").local.flags.f_contiguous
    assert float(stc.einsum("ij,ij", y, y)) == (b * b).sum()
    with panels_of(2):
        for dtype, subscripts in itertools.product(
            ["?", "i1", "i8", "f2"], ["ij,jk->ik", "ij,ij->", "ij->j"]
        ):
            arrays = operands_for(subscripts, dtype, lengths=(5, 7))
            assert_holds(stc.einsum(subscripts, *map(spread, arrays)), np.einsum(subscripts, *arrays))


def other_meshes():
    a, b = integers(rng, (10, 9), "f8"), integers(rng, (9, 8), "f8")
    half = WORLD.Split(WORLD.rank % 2)
    for comm in half, mpi.Mesh(WORLD, shape=(1, WORLD.size)), MPI.COMM_SELF:
        assert_holds(stc.matmul(spread(a, comm), spread(b, comm)), a @ b)
    grid = mesh.mesh_of(half)
    half.Free()
    assert grid.comm == MPI.COMM_NULL


def zero_blocks():
    a, b = block_pair(rng, 1200, 4)
    with recorded_steps() as steps:
        result = stc.einsum("ik,kj->ij", spread(a), spread(b))
    assert_holds(result, a @ b)
    assert any(report.blocks == 4 for report in steps)


def ring_term():
    """The paper's experiment: Strassen runs on panels, each posted before the product of the one before."""
    w, t = integers(rng, (30, 4, 48, 4), "f8"), integers(rng, (30, 48, 4, 4), "f8")
    tensors = spread(w, split=(0, 2)), spread(t, split=(1, 0))
    out, events, reports = mpi.zeros((30, 30, 4, 4), split=(1, 0)), [], []

    def post(feed, index, post=Feed.post):
        events.append(f"post {index}")
        return post(feed, index)

    with (
        panels_of(32),
        stc.options(algorithm="abc", levels=2),
        observing(lambda report: (reports.append(report), events.append("product"))),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(Feed, "post", post)
        stc.contract("bmej,aeim->abij", *tensors, beta=1, out=out)
        (explained,) = stc.explain("bmej,aeim->abij", *tensors).steps
    assert_holds(out, np.einsum("bmej,aeim->abij", w, t, optimize=True))
    expected = [("abc", 2, 32)] * 6 if WORLD.size > 1 else [("abc", 2, 192)]
    assert [(report.algorithm, report.levels, report.k) for report in reports] == expected
    assert (explained.algorithm, explained.levels, explained.k) == expected[0]
    assert f"one of {len(expected)} panels" in explained.reason
    assert WORLD.size == 1 or events[:5] == ["post 0", "post 0", "post 1", "post 1", "product"]


def overlap():
    """A posted broadcast completes while the caller makes no MPI call."""
    panel = np.full(1 << 16, float(WORLD.rank == 0))
    requests = messages.post_broadcast(WORLD, panel, root=0)
    with messages.advancing(requests):
        while any(requests):
            time.sleep(0.001)
    assert panel.all()


def memory():
    """Beyond its block of the result a rank allocates two panels of each operand, in any layout."""
    n, width = 960, 16
    for split in (0, 1), (1, 0):
        a, b = mpi.zeros((n, n), split=split), mpi.zeros((n, n), split=split)
        out = mpi.zeros((n, n))
        with panels_of(width):
            stc.contract("ij,jk->ik", a, b, beta=1, out=out)  # fills the caches of plans
            tracemalloc.start()
            stc.contract("ij,jk->ik", a, b, beta=1, out=out)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 2 * width * sum(out.local.shape) * 8 + 100_000 < out.local.nbytes


def threads():
    assert cores.fair_share({0, 1, 2, 3}, [{0, 1, 2, 3}, {4, 5, 6, 7}], math.inf) == 4
    assert cores.fair_share(set(range(9)), [set(range(9))] * 3, math.inf) == 3
    assert cores.fair_share(set(range(64)), [set(range(64))] * 2, 8) == 4

    def note(report):
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        seen.append(max(stc.get_num_threads(), report.threads, *blas))

    before = stc.get_num_threads()
    for comm in WORLD, MPI.COMM_SELF:
        tensor, seen = mpi.zeros((300, 300), comm), []
        with observing(note):
            stc.matmul(tensor, tensor)
        assert set(seen) == {min(before, max(1, cpus.available() // WORLD.size))}
    assert stc.get_num_threads() == before


def errors():
    a, b, out = spread(np.ones((4, 5))), spread(np.ones((5, 6))), spread(np.ones((4, 6)))
    frozen = spread(np.ones((4, 6)))
    frozen.local.flags.writeable = not LAST
    cases = [
        (ValueError, "label 'j'", lambda: stc.einsum("ij,jk", a, a)),
        (ValueError, "shape-mismatch", lambda: stc.tensordot(a, b, (0, 0) if LAST else (1, 0))),
        (ValueError, "label 'j'", lambda: stc.einsum("ij,jk", a, np.ones((5 + LAST, 6)), out=out)),
        (ValueError, "out has shape", lambda: stc.einsum("ij,jk", a, b, out=b)),
        (ValueError, "read-only", lambda: stc.einsum("ij,jk", a, b, out=frozen)),
        (TypeError, "out must be a distributed", lambda: stc.einsum("ij,jk", a, b, out=np.ones((4, 6)))),
        (TypeError, "cannot cast", lambda: stc.contract("ij,jk", a, b, alpha=1j, out=out)),
        (ValueError, "different meshes", lambda: stc.matmul(a, mpi.zeros((5, 6), MPI.COMM_SELF))),
        (ValueError, "rank 0 must pass", lambda: mpi.scatter(None, WORLD)),
        (TypeError, "holds numbers", lambda: spread(np.array(["text"]))),
        (ValueError, "twice", lambda: mpi.zeros((4, 4), split=(0, -2))),
        (ValueError, "out of bounds", lambda: mpi.zeros((4, 4), split=(0, 1 + LAST))),
        (ValueError, "2-D mesh", lambda: mpi.Mesh(WORLD, shape=(7, 1))),
        (TypeError, "intracommunicator", lambda: mpi.zeros(3, None)),
        (TypeError, "gather", lambda: np.asarray(a)),
        (IndexError, "assigned whole", lambda: out.__setitem__(0, out)),
        (MemoryError, "allocate", lambda: stc.einsum("i,j,k->ijk", *[mpi.zeros(1 << 23)] * 3)),
    ]
    if WORLD.size > 1:
        cases += [
            (ValueError, "disagree on the shape", lambda: mpi.zeros((4, 4 + LAST))),
            (ValueError, "disagree on the subscripts", lambda: stc.einsum("ij->i" if LAST else "ij->j", a)),
            (ValueError, "disagree on the alpha", lambda: stc.contract("ij,jk", a, b, alpha=1 + LAST)),
            (ValueError, "disagree on the call", lambda: a.gather() if LAST else stc.matmul(a, b)),
            (ValueError, "not distributed", lambda: stc.matmul(a, np.full(5, float(LAST)))),
            (ValueError, "disagree on the dtype", lambda: mpi.from_local(np.ones((2, 2), "fd"[LAST]))),
            (ValueError, "would tile", lambda: mpi.from_local(np.ones((2, 2, 2 + LAST)))),
            (ValueError, "copies", lambda: mpi.from_local(np.full(2, float(LAST)), split=(None, None))),
            (ValueError, "pass None", lambda: mpi.scatter(np.ones(2 + LAST))),
        ]
    for kind, message, call in cases:
        with pytest.raises(kind, match=message):
            call()
    assert_holds(out, np.ones((4, 6)))

    def fail(report):
        if LAST:
            raise MemoryError("no workspace")

    with panels_of(1), observing(fail), pytest.raises(MemoryError, match="no workspace"):
        stc.contract("ij,jk->ik", a, b, out=out)
    assert_holds(stc.matmul(a, b), np.full((4, 6), 5.0))


def one_rank_short_of_memory():
    vector, limits = mpi.zeros(1 << 14), resource.getrlimit(resource.RLIMIT_AS)
    if LAST:
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (mapped + (1 << 27), limits[1]))
    for call in lambda: stc.einsum("i,j", vector, vector), lambda: mpi.zeros((1 << 14, 1 << 14)):
        with pytest.raises(MemoryError, match="allocate" if LAST else f"on rank {WORLD.size - 1}"):
            call()
    resource.setrlimit(resource.RLIMIT_AS, limits)
    assert float(stc.vecdot(vector, vector)) == 0


def one_rank_with_bad_arguments():
    x, last = mpi.zeros((4, 4)), WORLD.rank == WORLD.size - 1
    for kind, call in [
        (ValueError, lambda: stc.contract("ij,jk", x, x, beta=int(last))),
        (TypeError, lambda: stc.contract("ij,jk", x, x, alpha="two" if last else 2)),
        (TypeError, lambda: stc.contract(None if last else "ij,jk", x, x)),
        (ValueError, lambda: stc.einsum(x, [0, 99 if last else 1], x, [1, 2])),
    ]:
        with pytest.raises(kind):
            call()


def long_doubles():
    values = np.full((4, 4), WORLD.rank, np.uint8).repeat(np.dtype("g").itemsize, 1).view("g")
    np.add(np.zeros((4, 4), "g"), 1 / np.longdouble(3), out=values)  # leaves each rank's own padding
    x = mpi.scatter(np.ones((4, 4), "g") if WORLD.rank == 0 else None)
    assert (stc.matmul(x, values).local == values.sum(0)[0]).all()
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="checksum"):
            stc.matmul(x, values * (1 + WORLD.rank * np.finfo("g").eps))


def no_open_port():
    """Neither this rank nor its launcher listens beyond the loopback interface."""
    folders = [Path(f"/proc/{process}/fd") for process in (os.getpid(), os.getppid())]
    sockets = {os.readlink(fd) for folder in folders for fd in list(folder.iterdir()) if fd.exists()}
    for table in filter(Path.exists, (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))):
        for fields in map(str.split, table.read_text().splitlines()[1:]):
            if fields[3] == "0A" and f"socket:[{fields[9]}]" in sockets:
                assert fields[1].split(":")[0].endswith(("7F", "01000000")), fields


def past_two_gib():
    """On two ranks. One-byte entries take the count past 2**31 too."""
    length, marks = 2**31 + 4099, [0, 2**30, 2**31 - 1, 2**31, -1]
    block = np.zeros(length * LAST, np.int8)
    block[marks * LAST] = 1
    whole = mpi.from_local(block, split=(0, None)).gather()
    copies = mpi.scatter(whole, split=(None, None))
    del whole
    assert np.count_nonzero(copies.local) == copies.local[marks].sum() == len(marks)
    copies.local[marks] = 2 + LAST
    mesh.wait(messages.post_broadcast(WORLD, copies.local, root=1))
    assert (copies.local[marks] == 3).all()


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
        if WORLD.allreduce(1) == WORLD.size and WORLD.rank == 0:
            print("passed", name, flush=True)
