"""Dask arrays: on the local schedulers, then on a real cluster of worker processes."""

import itertools
import os
import signal

import numpy as np
import opt_einsum as oe
import pytest
from exact import block_pair
from support import DTYPES, integers, recorded_steps

import stc

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

WORKER_MEMORY = 400 << 20
EXPRESSIONS = [
    *("ij,jk->ik", "bmej,aeim->abij", "bij,bjk->kib", "i,i->", "ij,j->i", "i,j->ji", "ij,ji->ij", "ij,->ji"),
    *("ij,jk->k", "ab,ac->", "iij,jk->k", "ij->ji", "ijk->j", "ii->i", "ii", "ij,jk,kl->il", "ia,ja,ka->ijk"),
]


def ragged(rng, array, parts=3):
    """Uneven chunks, some of them empty, that differ from one operand to the next."""
    cuts = ([0, *sorted(rng.integers(n + 1, size=parts - 1)), n] for n in array.shape)
    return da.from_array(array, chunks=tuple(tuple(np.diff(axis).tolist()) for axis in cuts))


def assert_computes_to(lazy, expected):
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_array_equal(lazy.compute(), expected, strict=True)


@pytest.mark.parametrize(
    ("subscripts", "dtype"), list(zip(EXPRESSIONS, itertools.cycle([*DTYPES, "i8", "?"])))
)
def test_expressions_in_uneven_chunks(rng, subscripts, dtype):
    terms = subscripts.split("->")[0].split(",")
    sizes = {label: rng.integers(3, 12) for label in "".join(terms)}
    arrays = [np.asarray(integers(rng, [sizes[label] for label in term], dtype)) for term in terms]
    lazy = [ragged(rng, array, 2 if array.ndim > 3 else 4) for array in arrays]
    expected = np.einsum(subscripts, *arrays)
    assert_computes_to(stc.einsum(subscripts, *lazy), expected)
    assert_computes_to(oe.contract(subscripts, *lazy, backend="stc"), expected)


def test_numpys_rules(rng):
    a, b = integers(rng, (7, 9), "c8"), integers(rng, (9, 5), "f8")
    x, y = ragged(rng, a), ragged(rng, b)
    assert_computes_to(stc.matmul(x, b), a @ b)
    assert_computes_to(stc.tensordot(a, y, (-1, 0)), a @ b)
    assert_computes_to(stc.vecdot(x, x, axis=0), np.vecdot(a, a, axis=0))
    assert_computes_to(stc.einsum("ij,jk", x[:, :1], y), np.einsum("ij,jk", a[:, :1], b))
    assert_computes_to(stc.einsum("ij,jk", x[:, :0], y[:0]), a[:, :0] @ b[:0])
    assert_computes_to(stc.einsum("ij->ji", y.astype("f4"), dtype="f8"), b.T)
    assert_computes_to(stc.einsum("...,", x, 2), np.einsum("...,", a, 2))
    assert_computes_to(stc.einsum("ij,jk", x, y, dtype="c8", casting="same_kind"), (a @ b).astype("c8"))


@pytest.mark.parametrize("wrap", [np.array, da.from_array])
def test_out(rng, wrap):
    a, b, c = integers(rng, (3, 8, 8), "f8")
    x, y, out = da.from_array(a, 2), da.from_array(b, 2), wrap(c)
    assert stc.contract("ij,jk->ki", x, y, alpha=2, beta=-3, out=out) is out
    np.testing.assert_array_equal(out, 2 * (a @ b).T - 3 * c)
    out = wrap(np.full_like(c, np.nan))
    assert oe.contract("ij,jk->ik", x, y, backend="stc", out=out) is out
    np.testing.assert_array_equal(out, a @ b)


def test_bad_calls_raise_before_anything_runs():
    x = da.ones((4, 5), chunks=2)
    for kind, message, call in [
        (ValueError, "label 'j'", lambda: stc.einsum("ij,jk", x, x)),
        (ValueError, "out has shape", lambda: stc.einsum("ij,kj", x, x, out=x)),
        (ValueError, "compute_chunk_sizes", lambda: stc.einsum("i,i", x[x > 0], x[x > 0])),
        (ValueError, "read-only", lambda: stc.einsum("ij->i", x, out=np.broadcast_to(0.0, 4))),
        (TypeError, "out must be", lambda: stc.einsum("ij->i", x, out=[0] * 4)),
        (TypeError, "cannot cast", lambda: stc.einsum("ij,kj", x, x, dtype="f4")),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_is_lazy_and_keeps_the_options_of_the_call(rng, steps):
    a = integers(rng, (64, 64), "f8")
    x = da.from_array(a, 16)
    with stc.options(algorithm="ab", levels=2):
        strassen, (explained,) = stc.matmul(x, x), stc.explain("ij,jk", x, x).steps
    assert not steps
    assert stc.matmul(x, x).name == stc.matmul(x, x).name != strassen.name
    assert_computes_to(strassen, a @ a)
    assert [(r.algorithm, r.levels, r.k) for r in (*steps, explained)] == [("ab", 2, 16)] * 65


def test_explain_needs_no_data():
    x = da.ones((1 << 16, 1 << 16), chunks=1 << 13)
    (report,) = stc.explain("ij,jk", x, x).steps
    assert (report.m, report.n, report.k) == (1 << 13,) * 3
    assert report.levels > 0 and "one of 512 products" in report.reason


def test_each_chunk_skips_its_zero_blocks(rng):
    a, b = block_pair(rng, 1200, 4)
    with recorded_steps() as steps:
        assert_computes_to(stc.einsum("ik,kj->ij", da.from_array(a, 600), da.from_array(b, 600)), a @ b)
    assert {step.blocks for step in steps} == {4}


def test_tasks_need_few_blocks_and_never_write_to_them(rng):
    a = integers(rng, (3, 400), "f8")
    x = da.from_array(a, (3, 2)).map_blocks(lambda block: np.broadcast_to(block, block.shape)).persist()
    result = stc.einsum("ik,jk", x, x)
    layer = result.dask.layers[result.name]
    assert len(layer) < 100
    assert max(len(task) - 1 for task in layer.values()) <= 8
    assert_computes_to(result, a @ a.T)


def test_blocks_of_a_result_stay_under_dasks_limit():
    vector = da.ones(1 << 14, chunks=-1)
    with dask.config.set({"array.chunk-size": "32MiB"}):
        assert stc.einsum("i,j", vector, vector).chunksize == (2048, 2048)


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    from stc_backend.commands.bench.scaling_dask import local_cluster

    with local_cluster(2, memory_limit=WORKER_MEMORY) as client:
        yield client


def test_workers_need_no_set_up_and_use_the_callers_options(client, rng):
    a, b = rng.standard_normal((2, 96, 96))
    x, y = da.from_array(a, ((40, 56), 96)), da.from_array(b, (96, (64, 8, 24)))
    results = []
    for options in {"algorithm": "classical"}, {"algorithm": "abc", "levels": 2}:
        with stc.options(**options):
            lazy = oe.contract("ij,jk->ik", x, y, backend="stc")
        results.append(lazy.compute())
        # Each algorithm rounds in its own way, and does so bit for bit in every process.
        np.testing.assert_array_equal(results[-1], lazy.compute(scheduler="synchronous"))
        np.testing.assert_allclose(results[-1], a @ b, atol=1e-11)
    assert not np.array_equal(*results)


def test_uneven_chunks_on_workers(client, rng):
    w, t = integers(rng, (21, 4, 23, 3), "c16"), integers(rng, (19, 23, 5, 4), "c16")
    lazy = oe.contract("bmej,aeim->abij", ragged(rng, w, 2), ragged(rng, t, 2), backend="stc")
    assert_computes_to(lazy, np.einsum("bmej,aeim->abij", w, t))


def test_a_worker_killed_midway(client, rng, tmp_path):
    def die_once_holding_partial_sums(block):
        from distributed import get_worker

        if any("stc-part" in str(key) for key in list(get_worker().data)):
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return block
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    a, b = integers(rng, (20, 600), "f8"), integers(rng, (600, 20), "f8")
    x = da.from_array(a, (10, 10)).map_blocks(die_once_holding_partial_sums, meta=a)
    assert_computes_to(stc.einsum("ij,jk", x, da.from_array(b, (10, 20))), a @ b)
    assert (tmp_path / "killed").exists()
    client.wait_for_workers(2, timeout=60)


def test_operands_on_disk_larger_than_the_workers_memory(client, rng, tmp_path):
    pattern, weights = integers(rng, (16384, 64), "f8"), rng.integers(1, 4, (2, 30, 2))

    def stored(index):
        file = tmp_path / f"{index}.npy"
        np.save(file, weights[index] * pattern)
        return da.from_delayed(dask.delayed(np.load)(file), pattern.shape, float)

    a, b = (
        da.block([[stored((x, row, column)) for column in range(2)] for row in range(30)]) for x in (0, 1)
    )
    assert a.nbytes + b.nbytes > 2 * WORKER_MEMORY

    processes = client.run(os.getpid)
    result = oe.contract("ki,kj->ij", a, b, backend="stc")
    assert_computes_to(result, np.kron(weights[0].T @ weights[1], pattern.T @ pattern))
    assert client.run(os.getpid) == processes  # none was restarted for its memory
    for file in tmp_path.iterdir():
        file.unlink()


def test_masked_blocks_keep_their_masks():
    x = da.from_array(np.ma.masked_less(np.arange(16.0).reshape(4, 4), 5), chunks=2, asarray=False)
    for ours, theirs in (stc.tensordot(x, x, 1), da.tensordot(x, x, 1)), (stc.matmul(x, x), x @ x):
        assert ours.compute().tolist() == theirs.compute().tolist()
        assert ours.compute().mask.any()
