"""Limits on memory, and where results lie. A limit has its own process, whose use it reads from /proc."""

import sys

import pytest
from support import PEAK_TOOLS, integers, run_script

import stc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

TOOLS = (
    PEAK_TOOLS
    + """
        import resource

        def allow_only(more_mib):
            limit = int((mib("VmSize") + more_mib) * 2**20)
            resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
"""
)


def run(source):
    run_script(TOOLS + source, STC_NUM_THREADS="2")


def test_a_result_that_cannot_fit_raises_at_once():
    run("""
        a = np.ones((40_000, 64))
        allow_only(1024)
        for forced in VARIANTS.values():
            with stc.options(**forced), recorded_steps() as steps:
                for call in [
                    lambda: stc.einsum("ik,jk->ij", a, a),
                    lambda: stc.tensordot(a, a, (1, 1)),
                    lambda: stc.contract("ik,jk->ij", a, a),
                    lambda: stc.einsum("ik,kl,jl->ij", a, a[:64], a),
                ]:
                    try:
                        call()
                    except MemoryError:
                        assert not steps, "work was done before the error"
                    else:
                        raise AssertionError("12 GiB fitted in 1")
                assert (stc.einsum("ik,jk->ij", a[:99], a[:99]) == 64).all()
    """)


def test_the_classical_step_that_stands_in_for_a_scaled_one_takes_no_scales():
    run("""
        from _stc_native import lib
        from stc_backend import settings

        a, b = (rng.integers(1, 4, (n, 2400)) * 2.0 ** (np.arange(n)[:, None] % 24) for n in (24, 4800))
        expected, out = a @ b.T, np.ones((24, 4800))
        naive = {"strassen": True, "scaling": True, "variants": 1 << 5}
        with settings.force(routes=1, unpacked_b=True, **naive), recorded_steps() as steps:
            stc.einsum("ik,jk->ij", a, b, out=out)
            lib.stc_release_workspace()
            allow_only(16)
            stc.einsum("ik,jk->ij", a, b, out=out)
        allow_only(1024)  # for the comparison
        assert "scaled" in steps[0].route, steps[0]
        assert steps[1].algorithm == "classical" and "B in place" in steps[1].route, steps[1]
        assert_same(out, expected)
    """)


def test_a_leaner_variant_runs_where_workspace_cannot_be_had():
    run("""
        a, b = integers(rng, (4400, 1100)), integers(rng, (1100, 4400))
        out, probe = np.zeros((4400, 4400)), integers(rng, 4400)
        expected = a @ (b @ probe)
        with stc.options(algorithm="classical"):
            stc.einsum("ij,jk", a[:999], b[:, :999])  # starts the workers
        allow_only(28)
        for algorithm in ("ab", "naive"):
            out[...] = np.nan
            with stc.options(algorithm=algorithm, levels=1), recorded_steps() as steps:
                stc.einsum("ij,jk", a, b, out=out)
            assert steps[0].algorithm != algorithm and "workspace" in steps[0].reason
            assert_same(np.einsum("ij,j", out, probe), expected)
    """)


def test_abc_needs_under_48_mib_on_the_ring_term():
    run("""
        w, t = rng.random((160, 24, 160, 24)), rng.random((160, 160, 24, 24))
        out = np.ones((160, 160, 24, 24))
        before = mib("VmRSS")
        with stc.options(algorithm="abc", levels=2), recorded_steps() as steps:
            stc.einsum("bmej,aeim->abij", w, t, out=out)
        assert mib("VmHWM") - before < 48, mib("VmHWM") - before
        assert [(step.algorithm, step.levels) for step in steps] == [("abc", 2)]
        expected = np.einsum("bmej,aeim->abij", w[::53], t[::53])
        np.testing.assert_allclose(out[::53, ::53], expected, rtol=1e-12)
    """)


@pytest.mark.slow
def test_memory_stays_flat_over_100_000_shapes():
    run("""
        from itertools import product
        data, forced = np.ones((50, 50)), list(VARIANTS.values())
        for number, (m, n, k) in enumerate(product(range(1, 41), range(1, 51), range(1, 51))):
            if number == 20_000:
                settled = mib("VmRSS")
            a, b = data[:m, :k], data[:k, :n]
            with stc.options(**forced[number % len(forced)]):
                result = stc.einsum("ij,jk", a, b) if number % 3 else stc.tensordot(a, b, 1)
            assert result[-1, -1] == k
        assert mib("VmRSS") - settled < 4, mib("VmRSS") - settled
    """)


def test_offsets_past_32_bits():
    # Only the pages that the views touch are ever resident.
    run("""
        import mmap
        rows, gap = 40, 2**27 + 3  # in float32 items: the last row starts past 2**32
        # 0x4000 is MAP_NORESERVE, which the mmap module names only from Python 3.13.
        pages = mmap.mmap(-1, rows * gap * 4, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000)
        pages.madvise(mmap.MADV_NOHUGEPAGE)
        wide = np.frombuffer(pages, "f4").reshape(rows, gap)
        a, out = wide[:, :rows], wide[:, 100 : 100 + rows]
        a[...] = integers(rng, a.shape)
        dense = a.copy()
        for forced in VARIANTS.values():
            with stc.options(**forced):
                assert_same(stc.einsum("ji,jk", a, a[::-1]), dense.T @ dense[::-1])
                out[...] = np.nan
                assert_same(stc.einsum("ij,jk", dense, dense, out=out), dense @ dense)
    """)


@pytest.mark.parametrize("scale", [1, 10])
def test_intermediates_take_a_few_mib_where_no_path_was_asked_for(scale):
    run(f"""
        import opt_einsum as oe
        sizes = [(40_000, 20), (200, 100), (4000, 12)]
        x, y, z = (integers(rng, ({scale} * rows, columns)) for rows, columns in sizes)
        in_one_go, limited = ["einsum_path", (0, 1, 2)], ("greedy", 1000)

        def moments():
            return np.stack([(x.T * column) @ x for column in x.T])

        w, counts = integers(rng, (12, 12, 24)), x.astype(int)
        calls = [
            (lambda: np.einsum("ni,nj,nk->ijk", x, x, x), moments),
            (lambda: np.einsum("ni,nj->ij", counts, x), lambda: x.T @ x),
            (
                lambda: np.einsum("ni,nj,n->ij", y, y, y[:, 0], optimize=in_one_go),
                lambda: (y.T * y[:, 0]) @ y,
            ),
            (lambda: stc.einsum("ni,nj,nk->ijk", x, x, x, optimize=limited), moments),
            (
                lambda: oe.contract("ni,nj,ijc->nc", z, z, w, memory_limit="max_input", backend="stc"),
                lambda: oe.contract("ni,nj,ijc->nc", z, z, w),
            ),
        ]
        for call, reference in calls:
            with stc.patch(), kernel_steps() as steps:
                call()  # loads the code
                result, peak = peak_of(call)
            assert steps and peak - result.nbytes / 2**20 < 6, peak
            assert_same(result, reference())
    """)


def test_zero_blocks_leave_new_pages_alone_and_clear_used_ones():
    run("""
        a, b = np.zeros((64, 4000)), integers(rng, (64, 4000))
        a[:, :100] = integers(rng, (64, 100))
        expected = a[:, :100].T @ b
        before = mib("VmRSS")
        result = stc.einsum("ki,kj->ij", a, b, order="C")
        assert (mib("VmRSS") - before) * 2**20 < result.nbytes / 2
        assert (result[:100] == expected).all() and not result[100:].any()
        address, result[:] = result.ctypes.data, np.nan
        del result
        result = stc.einsum("ki,kj->ij", a, b, order="C")
        assert result.ctypes.data == address
        assert (result[:100] == expected).all() and not result[100:].any()
    """)


@pytest.mark.parametrize("length", [1 << 14, 1 << 19])
def test_a_result_does_not_start_just_past_an_operand_within_a_page(rng, length):
    """Each load would wait for the store before it."""
    room = integers(rng, 2 * length + 1024)
    for first, second in rng.integers(0, 512, (60, 2)):
        a, b = room[first:][:length], room[length + second :][:length]
        result = stc.einsum("i,i->i", a, b)
        assert not any(0 < (result.ctypes.data - x.ctypes.data) % 4096 <= 1024 for x in (a, b))
        assert result.ctypes.data % 64 == 0 and result.flags.owndata
        result.resize(length + 999, refcheck=False)
        assert (result[:length] == a * b).all() and not result[length:].any()


def test_a_dead_results_pages_serve_the_next_and_then_go_back():
    run("""
        import time
        a = integers(rng, (2000, 8))
        first = stc.einsum("ik,jk->ij", a, a)
        address, expected = first.ctypes.data, first.copy()
        second = stc.einsum("ik,jk->ij", a, -a)
        assert abs(second.ctypes.data - address) > first.nbytes
        assert (first == expected).all() and first.flags.owndata
        del first
        third = stc.einsum("ik,jk->ij", a, 2 * a, order="C")
        assert abs(third.ctypes.data - address) < 4096
        third.resize((3000, 3000), refcheck=False)
        assert (third.ravel()[: expected.size] == 2 * expected.ravel()).all()
        held, deadline = mib("VmRSS"), time.monotonic() + 60
        del second, third
        while mib("VmRSS") > held - 90:
            assert time.monotonic() < deadline
            time.sleep(0.1)
    """)


def test_results_of_other_sizes_take_over_a_dead_ones_pages():
    run("""
        a = integers(rng, (4200, 4))

        def filled_with(mark, rows):
            result = stc.einsum("ik,jk->ij", a[:rows], a[:2000], order="C")
            assert (result[::97] == a[:rows:97] @ a[:2000].T).all() and result.flags.owndata
            result[...] = mark
            return result

        for rows in 150, 1000, 1500, 4200, 4000:  # the workspace of each, and then 61 MiB
            filled_with(1, rows)
        held = mib("VmRSS")
        parts = [filled_with(mark, rows) for mark, rows in enumerate([1000, 150, 1500])]
        assert abs(mib("VmRSS") - held) < 8, "the parts come out of the whole, whose rest stays kept"
        assert all(part.min() == part.max() == mark for mark, part in enumerate(parts))
        del parts
        whole = filled_with(7, 4200)
        assert abs(mib("VmRSS") - held) < 12 and whole.min() == whole.max() == 7
    """)


def test_a_grown_result_keeps_and_clears_only_the_old_pages():
    run("""
        a, b = np.zeros((64, 6000)), integers(rng, (64, 2000))
        a[:, :100] = integers(rng, (64, 100))
        stc.einsum("ki,kj->ij", a[:, :3000] + 1, b, order="C")[...] = np.nan
        held = mib("VmRSS")
        result = stc.einsum("ki,kj->ij", a, b, order="C")
        # The old 46 MiB are kept and cleared. As many new ones hold zeros already, so they stay untouched.
        assert abs(mib("VmRSS") - held) < 10
        assert (result[:100] == a[:, :100].T @ b).all() and not result[100:].any()
    """)


@pytest.mark.parametrize("l3", [1 << 20, 1 << 30], ids=["streamed", "in cache"])
def test_zero_blocks_leave_no_old_value_wherever_the_new_pages_start(l3):
    run(f"""
        from _stc_native import lib

        sector = np.arange(1501) % 3
        for batch, depth, old_rows in (1, 30, 300), (1, 600, 1000), (3, 30, 700), (3, 30, 2000):
            a = integers(rng, (batch, 1501, depth)) * (sector[:, None] == sector[:depth])
            b = a[:, :999].swapaxes(1, 2) * 2
            lib.stc_release_workspace()
            stc.einsum("i,j->ij", np.ones(old_rows), np.full(1001, np.nan))
            with settings.force(structure=True, caches=(32 << 10, 512 << 10, {l3})):
                assert stc.explain("zik,zkj->zij", a, b).steps[0].blocks >= 3
                assert (stc.einsum("zik,zkj->zij", a, b) == a @ b).all()
    """)


def test_a_result_beyond_the_cap_leaves_no_more_than_the_cap():
    run("""
        a = integers(rng, (7000, 2))
        before = mib("VmRSS")
        assert stc.einsum("ik,jk->ij", a, -a).nbytes > 350 << 20
        assert mib("VmRSS") - before < 256
    """)
