"""Zero blocks, on small integers, where every way to run them is exact."""

import numpy as np
import pytest
from exact import KERNELS, block_pair, check, contraction_of
from support import DTYPES, assert_same, assert_within_promise, integers, recorded_steps, run_script

import stc
from stc_backend import guard, settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse
from stc_backend.integrations.totals import Report


def with_sectors(rng, subscripts, a, b, sectors):
    """Zeroes what a conserved charge forbids, and a few whole indices. Sectors come in no order."""
    terms = subscripts.split("->")[0].split(",")
    sizes = dict(zip("".join(terms), a.shape + b.shape, strict=True))
    charge = {label: rng.integers(sectors, size=size) for label, size in sizes.items()}
    for x, term in zip((a, b), terms, strict=True):
        x *= sum(np.ix_(*(charge[label] for label in term))) % sectors == 0
        x[rng.random(len(x)) < 0.1] = 0
    return subscripts, a, b


def product(a, b, subscripts="ik,kj->ij"):
    with recorded_steps() as steps:
        return stc.einsum(subscripts, a, b), steps[-1]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("threads", "caches"), [(1, None), (3, (1536, 8192, 16384))])
def test_random_sector_patterns(kernel, dtype, threads, caches):
    rng, split = np.random.default_rng([DTYPES.index(dtype), threads]), 0
    forced = settings.force(structure=True, threads=True, caches=caches)
    with settings.override(kernel=kernel, threads=threads), forced:
        for _ in range(10):
            sizes = rng.choice([0, 0, 3]), *rng.integers(2, 200, 3)
            dtypes = dtype, rng.choice([dtype, dtype, "float32"])
            ran = check(rng, *with_sectors(rng, *contraction_of(rng, sizes, dtypes), rng.integers(2, 7)))
            split += ran.structure == "zero blocks" and ran.work_left < 0.5
    assert split >= 4


@pytest.mark.parametrize("sectors", [2, 5, 60])
def test_the_model_finds_blocks_by_itself(rng, sectors):
    a, b = block_pair(rng, 600, sectors)
    result, step = product(a, b)
    assert_same(result, a @ b)
    assert (step.blocks, step.work_left) == (sectors, pytest.approx(1 / sectors**2))
    assert f"{sectors} blocks" in str(stc.explain("ik,kj->ij", a, b))
    with stc.options(structure="dense"):
        assert product(a, b)[1].work_left == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("sectors", [121, 60, 47], ids=["single entries", "pairs", "two sizes"])
def test_many_small_blocks_of_one_size_each_get_their_own_entries(rng, dtype, threads, sectors):
    a, b = block_pair(rng, 121, sectors, dtype)
    with settings.override(threads=threads), settings.force(structure=True, threads=True, routes=1):
        assert check(rng, "ik,kj->ij", a, b).blocks == sectors


def test_a_patched_call_finds_blocks_and_the_report_shows_them(rng):
    a, b = block_pair(rng, 600, 4)
    with stc.patch(), recorded_steps() as steps:
        result = np.einsum("ik,kj->ij", a, b)
    assert_same(result, a @ b)
    report = Report()
    report.record(steps[0], 1.0)
    assert steps[0].blocks == 4 and "zero blocks" in str(report)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("repeats", [1, 10], ids=["shallow", "deep"])
def test_a_result_beyond_the_caches_is_cleared_to_its_edges(rng, kernel, dtype, repeats):
    a, b = (x.astype(dtype) for x in block_pair(rng, 40, 3))
    a, b = np.tile(a, repeats), np.tile(b, (repeats, 1))
    b, room = np.tile(b, 30)[:, 3:], np.full((40, 1200), 7, dtype)
    out = room[:, 1:-2]
    forced = settings.force(structure=True, caches=(1536, 8192, 16384))
    with settings.override(kernel=kernel), forced, recorded_steps() as steps:
        stc.einsum("ik,kj->ij", a, b, out=out)
    assert steps[0].blocks == 3
    assert_same(room, np.pad(a @ b, [(0, 0), (1, 2)], constant_values=7))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("threads", "caches"), [(1, None), (2, None), (3, (1536, 8192, 1 << 30))])
@pytest.mark.parametrize(("batch", "side", "width"), [(1, 90, 4001), (1, 300, 301), (20, 30, 31)])
def test_shallow_blocks_leave_nothing_of_the_old_result(rng, dtype, threads, caches, batch, side, width):
    rows, depths, columns = (rng.integers(3, size=n) for n in (side, 60, width))
    rows[[0, 7, -1]], columns[[0, 1, 9, -1]] = 3, 4  # of no block
    a = integers(rng, (batch, side, 60), dtype) * (rows[:, None] == depths)
    b = integers(rng, (batch, 60, width), dtype) * (depths[:, None] == columns)
    out = np.full((batch, side, width), np.nan, dtype)
    forced = settings.force(structure=True, threads=True, caches=caches)
    with settings.override(threads=threads), forced, recorded_steps() as steps:
        stc.einsum("zik,zkj->zij", a, b, out=out)
    assert steps[0].blocks == 3
    assert_same(out, a @ b)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("l3", [16384, 1 << 30], ids=["streamed", "in cache"])
@pytest.mark.parametrize(("l1", "l2"), [(1536, 8192), (48 << 10, 1 << 20)])
def test_shallow_blocks_are_spread_over_long_columns_and_no_further(rng, pretend, kernel, dtype, l1, l2, l3):
    """Rows are interleaved, in long runs, and pages apart. The smaller L1 takes k in several turns."""
    pretend(slow_streaming=False)
    rows = np.r_[np.arange(1201) % 2, np.full(1100, 3), np.full(300, 1), rng.integers(3, size=400), 3]
    depths, columns = np.arange(150) % 3, np.r_[3, rng.integers(3, size=40)]
    a = integers(rng, (len(rows), 150), dtype) * (rows[:, None] == depths)
    b = integers(rng, (150, 41), dtype) * (depths[:, None] == columns)
    room = np.full((len(rows) + 3, 41), 7, dtype, order="F")
    forced = settings.force(structure=True, caches=(l1, l2, l3))
    with settings.override(kernel=kernel), forced, recorded_steps() as steps:
        stc.contract("ik,kj->ij", a, b, out=room[1:-2], alpha=2)
    assert steps[0].blocks == 3
    assert_same(room, np.pad(2 * a @ b, [(1, 2), (0, 0)], constant_values=7))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("run", [3, 20, 70])
def test_short_runs_are_read_whole_and_no_further(rng, kernel, dtype, run):
    """The operands' memory runs along different summed axes, and a kept one cuts those into short runs."""
    e, f, i = (rng.permutation(np.arange(n) % 2) for n in (34, run, 11))
    room = np.full((34, 11, run + 1), np.nan, dtype)
    a, b = room[..., :run], ((f[:, None, None] + i[:, None] + e) % 2).astype(dtype)
    a[...] = (e[:, None, None] + i[:, None] + f) % 2
    with settings.override(kernel=kernel), settings.force(structure=True):
        assert check(rng, "eif,fje->ij", a, b).blocks == 2
        for operand in a, b:
            zeros = np.argwhere(operand == 0)
            for place in map(tuple, [zeros[0], zeros[-1], *rng.choice(zeros, 3)]):
                operand[place] = 1j if np.iscomplexobj(a) else 1
                assert check(rng, "eif,fje->ij", a, b).work_left == 1
                operand[place] = np.nan
                assert np.isnan(product(a, b, "eif,fje->ij")[0]).sum() == 11
                operand[place] = 0


def test_a_thin_product_stays_dense():
    """Its time goes to one pass over memory, and blocks would take two."""
    i, k = np.arange(8), np.arange(1000) % 8
    a, b = (k[:, None] == i) * 1.0, (sum(np.ix_(k, i, k)) % 8 == 0) * 1.0
    assert product(a, b, "ki,ljk->jil")[1].structure == ""
    with settings.force(structure=True):
        assert product(a, b, "ki,ljk->jil")[1].blocks == 8


@pytest.mark.parametrize("depth", [8191, 8192, 16999])
def test_a_stray_entry_is_seen_anywhere_in_a_long_line(rng, depth):
    sectors = rng.integers(2, size=17000)
    a, b = ((np.arange(n)[:, None] % 2 == sectors) * rng.integers(1, 4, (n, 17000)) * 1.0 for n in (20, 9))
    with settings.force(structure=True):
        assert check(rng, "ik,jk->ij", a, b).blocks == 2
        a[1 - sectors[depth], depth] = 1
        assert check(rng, "ik,jk->ij", a, b).work_left == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("trait", ["split_vectors", "few_streams", None])
def test_blocks_are_found_and_gathered_however_the_cpu_fetches(rng, pretend, dtype, trait):
    pretend(**{name: name == trait for name in ("split_vectors", "few_streams")})
    a, b = (
        integers(rng, (n, 3001), dtype) * (np.arange(n)[:, None] % 3 == np.arange(3001) % 3) for n in (90, 31)
    )
    with settings.force(structure=True, caches=(32 << 10, 512 << 10, 32 << 10)):
        assert check(rng, "ik,jk->ij", a, b).blocks == 3


def test_a_stray_entry_joins_two_blocks_and_no_pattern_is_remembered(rng):
    a, b = block_pair(rng, 600, 4)
    assert product(a, b)[1].blocks == 4
    for operand in a, b:
        for place in rng.choice(np.flatnonzero(operand == 0), 10):
            operand.flat[place] = 2.0**-30
            result, step = product(a, b)
            assert_same(result, a @ b)
            assert step.blocks == 3
            operand.flat[place] = 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_value_that_is_not_finite_meets_the_zeros(rng, dtype, bad):
    a, b = block_pair(rng, 500, 3, dtype)
    a[:, 7] = a[11] = 0
    assert product(a, b)[1].blocks == 3
    b[7, 499] = bad
    result, _ = product(a, b)
    assert np.isnan(result[:, 499]).all() and np.isfinite(result[:, :499]).all()


def test_scattered_zeros_stay_dense(rng):
    x, y = rng.normal(size=(2, 700, 700))
    for a, b in [(x, y), (np.maximum(x, 0), y), (np.triu(x), np.triu(y)), (x * (y > 1.2), y * (x > 1.2))]:
        assert product(a, b)[1].structure == ""
    with settings.force(sparse=-1):  # or so few non-zeros would go one by one
        assert product(x * (y > 2), y * (x > 2))[1].structure == ""


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("density", [0.03, 0.1])
def test_sparse_blocks_are_not_taken_for_scattered_zeros(rng, dtype, order, density):
    a, b = (np.asarray(x * (rng.random(x.shape) < density), dtype, order) for x in block_pair(rng, 900, 3))
    with np.errstate(all="raise"), settings.force(sparse=-1):
        result, step = product(a.reshape(30, 30, 900), b, "hik,kj->ihj")
    assert step.structure and step.work_left < 0.15
    assert_same(result, (a @ b).reshape(30, 30, 900).swapaxes(0, 1))


def test_each_entry_of_a_batch_has_its_own_pattern(rng):
    a, b = map(np.stack, zip(*(block_pair(rng, 500, sectors) for sectors in (4, 3, 5, 1, 2)), strict=True))
    with settings.force(structure=True):
        result, step = product(a, b, "bik,bkj->bij")
    assert_same(result, a @ b)
    assert step.blocks == 14


def test_blocks_take_strassen_keep_the_promise_and_repeat(rng):
    a, b = (x * rng.uniform(1, 2, x.shape) for x in block_pair(rng, 1030, 2))
    with settings.force(structure=True, strassen=True):
        (first, step), (second, _) = product(a, b), product(a, b)
    assert "2 on Strassen" in step.reason
    assert_within_promise(first, a, b)
    assert_same(first, second)


@pytest.fixture
def guard_inputs(monkeypatch):
    """For each verdict: the product's k and m, whether the search gave the figures, and A's and B's."""
    seen, admitted = [], guard.admitted

    def record(choice, outcome, accuracy):
        figures = [(x.min_mean, x.max_square, x.max_peakness) for x in outcome.found]
        seen.append((choice.variants.k.size, choice.variants.m.size, outcome.weighed, figures))
        return admitted(choice, outcome, accuracy)

    monkeypatch.setattr(guard, "admitted", record)
    return seen


def figures_of(rows):
    parts = abs(np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows).astype(float)
    means, squares = parts.mean(1), (parts**2).mean(1)
    return means.min(), squares.max(), (squares / means**2).max()


@pytest.mark.parametrize(("dtype", "orders"), list(zip(DTYPES, ["CC", "FF", "CF", "FC"], strict=True)))
@pytest.mark.parametrize("pattern", ["blocks", "a depth dropped", "one component"])
def test_the_search_gives_the_guard_its_figures(rng, dtype, orders, pattern, guard_inputs):
    rows, depths, columns = (rng.random(n) < 0.45 for n in (2100, 2200, 330))
    a, b = (integers(rng, shape, dtype) for shape in [(2100, 2200), (2200, 330)])
    a, b = (a + 4) * (rows[:, None] == depths), (b + 5) * (depths[:, None] == columns)
    blocks = [(rows == side, depths == side, columns == side) for side in (True, False)]
    if pattern == "a depth dropped":
        b[dropped := depths.argmax()] = blocks[0][1][dropped] = 0
    if pattern == "one component":
        a[0], blocks = 1, [(rows | True, depths | True, columns | True)]
    a, b = np.asarray(a, order=orders[0]), np.asarray(b, order=orders[1])
    with settings.force(structure=True, strassen=True):
        assert_same(product(a, b)[0], a @ b)
    for (i, p, j), (k, _, weighed, figures) in zip(blocks, sorted(guard_inputs), strict=True):
        assert (k, weighed) == (p.sum(), pattern != "a depth dropped" or p is blocks[1][1])
        expected = sorted([figures_of(a[i][:, p]), figures_of(b[p][:, j].T)])
        np.testing.assert_allclose(sorted(figures), expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["ijk", "kij"])
def test_the_guards_figures_follow_rows_that_the_result_reorders(rng, term, guard_inputs):
    rows, depths, columns = (rng.random(shape) < 0.4 for shape in [(40, 50), 100, 300])
    a = (integers(rng, (40, 50, 100)) + 4) * (rows[..., None] == depths) * np.where(rows, 1, 8)[..., None]
    b = (integers(rng, (100, 300)) + 5) * (depths[:, None] == columns)
    with settings.force(structure=True, strassen=True):
        result = stc.einsum(f"{term},kl->lji", np.einsum(f"ijk->{term}", a).copy(), b, order="C")
    assert_same(result, (a @ b).T)
    for side, (*_, weighed, figures) in zip((True, False), sorted(guard_inputs), strict=True):
        i, p, j = rows == side, depths == side, columns == side
        assert weighed
        expected = sorted([figures_of(a[i][:, p]), figures_of(b[p][:, j].T)])
        np.testing.assert_allclose(sorted(figures), expected)


def thin_pair(rng, dtypes, batch=()):
    """Two blocks, each with few rows of the first operand, and a long k."""
    rows, columns, depths = (np.arange(n) % 2 for n in (24, 1500, 1400))
    a = (integers(rng, (*batch, 24, 1400), dtypes[0]) + 4) * (rows[:, None] == depths)
    return a, 4 * (integers(rng, (*batch, 1500, 1400), dtypes[1]) + 5) * (columns[:, None] == depths)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_thin_block_takes_its_large_operand_as_a(rng, guard_inputs, kernel):
    a, b = thin_pair(rng, ["float64"] * 2)
    out = np.empty((1500, 24))
    forced = settings.force(structure=True, strassen=True, routes=1, unpacked_b=True)
    with settings.override(kernel=kernel), forced:
        found = plan.of_expression(parse("ik,jk->ji", [a.shape, b.shape]), (a, b), a.dtype, out)
        assert found.described.nodes.choices.whole.m.size == 24
        assert_same(stc.einsum("ik,jk->ji", a, b, out=out), b @ a.T)
    expected = sorted([figures_of(x[side::2, side::2]) for x in (b, a)] for side in (0, 1))
    assert [each[:3] for each in guard_inputs] == [(700, 750, True)] * 2
    np.testing.assert_allclose(sorted(each[3] for each in guard_inputs), expected)


@pytest.mark.parametrize(
    "dtypes", [(d, d) for d in DTYPES] + [("float32", "complex128"), ("float64", "float32")]
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_thin_blocks_of_any_type_add_to_the_result(rng, dtypes, batch):
    a, b = thin_pair(rng, dtypes, batch)
    out = integers(rng, (*batch, 1500, 24), np.result_type(*dtypes).name)
    want = 2 * b @ a.swapaxes(-1, -2) - out
    with settings.force(structure=True), recorded_steps() as steps:
        stc.contract("...ik,...jk->...ji", a, b, out=out, alpha=2, beta=-1)
    assert steps[-1].work_left == 0.25
    assert_same(out, want)


@pytest.mark.slow
def test_workspace_stays_within_the_cap_on_large_blocks():
    run_script("""
        def peak():
            return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024

        n = 9000
        sector = rng.permutation(np.arange(n) % 4)
        a, out = (sector[:, None] == sector).astype(float), np.ones((n, n))
        before = peak()
        with recorded_steps() as steps:
            stc.einsum("ik,kj->ij", a, a, out=out)
        assert peak() - before < 256 and steps[0].blocks == 4
        assert (out[::7] == a[::7] * (n / 4)).all()
    """)
