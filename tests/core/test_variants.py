"""Every variant, level, dtype and kernel on small integers, where all of them are exact."""

import itertools

import numpy as np
import pytest
from exact import KERNELS, check, random_contraction
from support import DTYPES, integers, recorded_steps

import stc
from stc_backend import native, settings

VARIANTS = [("classical", None), *itertools.product(["abc", "ab", "naive"], [1, 2])]

every_kernel = pytest.mark.parametrize("kernel", KERNELS)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)
every_variant = pytest.mark.parametrize(("algorithm", "levels"), VARIANTS)


@every_kernel
@every_dtype
@every_variant
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_random_tensors(kernel, dtype, algorithm, levels, threads):
    rng = np.random.default_rng([DTYPES.index(dtype), levels or 0, threads, len(algorithm)])
    with settings.override(kernel=kernel, threads=threads, algorithm=algorithm, levels=levels):
        for _ in range(6):
            ran = check(rng, *random_contraction(rng, dtype, largest=130))
            assert (ran.algorithm, ran.levels, ran.kernel) == (algorithm, levels or 0, kernel)


@every_kernel
@every_variant
def test_every_small_size(kernel, algorithm, levels):
    rng = np.random.default_rng(0)
    with settings.override(kernel=kernel, algorithm=algorithm, levels=levels):
        for m, n, k in itertools.product([1, 2, 3, 4, 5, 7, 9], repeat=3):
            ran = check(rng, "ik,kj->ij", integers(rng, (m, k), "f8"), integers(rng, (k, n), "f8"))
            assert ran.algorithm == algorithm


@every_kernel
@pytest.mark.parametrize(("algorithm", "levels"), [("abc", 2), ("ab", 1), ("ab", 2), ("naive", 2)])
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_blocks_overlap_anywhere_in_a_tile_or_a_turn(kernel, algorithm, levels):
    """What the result held would overflow, if a block read a row that is not yet written."""
    rng = np.random.default_rng(6)
    with settings.override(kernel=kernel, algorithm=algorithm, levels=levels, threads=2):
        for side in range(90, 208):
            a, b = integers(rng, (side, side - 43), "f8"), integers(rng, (side - 43, 297 - side), "f8")
            out = np.full((side, 2 * b.shape[1]), np.finfo("f8").max)[:, ::2]
            with recorded_steps() as steps, np.errstate(all="raise"):
                stc.contract("ik,kj->ij", a, b, out=out, alpha=2.0**980)
            assert steps[0].levels == levels
            np.testing.assert_array_equal(out, 2.0**980 * (a @ b))


@every_kernel
@every_dtype
@pytest.mark.parametrize(("algorithm", "levels"), [("classical", None), ("abc", 1), ("ab", 2), ("naive", 1)])
def test_sizes_past_the_real_blocks(kernel, dtype, algorithm, levels):
    rng = np.random.default_rng(1)
    times = 1 << (levels or 0)
    with settings.override(kernel=kernel, algorithm=algorithm, levels=levels):
        for m, n, k in [(4099 * times, 37, 35), (29, 4103 * times, 33), (61, 43, 2053 * times)]:
            ran = check(rng, "ik,kj->ij", integers(rng, (m, k), dtype), integers(rng, (k, n), dtype))
            assert ran.algorithm == algorithm


@every_kernel
@every_dtype
@pytest.mark.parametrize(("algorithm", "levels"), [("classical", None), ("ab", 1), ("abc", 2), ("naive", 1)])
def test_long_runs_from_beyond_the_cache(kernel, dtype, algorithm, levels):
    """These are packed in the order of memory. The runs end within a vector, and between two blocks."""
    rng = np.random.default_rng(4)
    times = 1 << (levels or 0)
    wide = integers(rng, (11 * times, times, 2, 310), dtype)[..., :301]
    forced = settings.force(caches=(32 << 10, 8 << 10, 16 << 20), routes=1)
    with settings.override(kernel=kernel, algorithm=algorithm, levels=levels, threads=1), forced:
        ran = check(rng, "ik,kabc->iabc", integers(rng, (125 * times, 11 * times), dtype), wide)
        assert ran.algorithm == algorithm
        ran = check(rng, "iabc,jabc->ij", wide, wide[:-times] + 1)
        assert ran.algorithm == algorithm


@every_kernel
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize(("algorithm", "levels"), [("abc", 0), ("ab", 0), *VARIANTS[1:]])
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_three_real_products(kernel, dtype, algorithm, levels):
    """Only auto takes these, so it is left no other choice."""
    bit = 3 * levels + native.ALGORITHMS.index(algorithm)
    only_this = settings.force(strassen=True, three_real=True, variants=1 << bit)
    rng = np.random.default_rng([2, levels, len(algorithm)])
    with settings.override(kernel=kernel, threads=2, accuracy="normwise"), only_this:
        for _ in range(3):
            ran = check(rng, *random_contraction(rng, dtype, smallest=20, largest=130))
            assert "3 real products" in ran.route and ran.levels == levels


@pytest.mark.parametrize(("scheme", "levels"), [(0, 1), (0, 2), (1, 1), (2, 1), (3, 1)])
def test_each_table_is_exact(scheme, levels):
    """A table is bilinear, so it is right on all matrices if it is on every pair that have a single 1."""
    side = 6 if scheme else 4
    units = np.eye(side**2).reshape(-1, side, side)
    a, b = np.repeat(units, len(units), axis=0), np.tile(units, (len(units), 1, 1))
    only_this = settings.force(strassen=True, scheme=scheme)
    with only_this, stc.options(accuracy="normwise", levels=levels), recorded_steps() as steps:
        np.testing.assert_array_equal(stc.einsum("bik,bkj->bij", a, b), a @ b)
    assert steps[0].levels == levels and ("blocks" in steps[0].route) == bool(scheme)


@every_kernel
@every_dtype
@pytest.mark.parametrize("scheme", [1, 2, 3])
@pytest.mark.usefixtures("small_blocks", "tiny_threads")
def test_schemes_with_thirds(kernel, dtype, scheme):
    """Only auto takes these, so it is left no other choice."""
    rng = np.random.default_rng([5, scheme, DTYPES.index(dtype)])
    for algorithm, three_real in itertools.product(["abc", "ab"], {False, "complex" in dtype}):
        bit = 3 + native.ALGORITHMS.index(algorithm)
        only_this = settings.force(strassen=True, scheme=scheme, three_real=three_real, variants=1 << bit)
        with settings.override(kernel=kernel, threads=2, accuracy="normwise"), only_this:
            ran = check(rng, *random_contraction(rng, dtype, smallest=20, largest=130))
        assert native.SCHEMES[scheme] in ran.route and ran.algorithm == algorithm


@every_kernel
@every_dtype
@pytest.mark.parametrize("levels", [1, 2])
def test_sums_of_rows_that_lie_whole_pages_apart(kernel, dtype, levels):
    rng = np.random.default_rng(6)
    a, b = (integers(rng, (rows, 1024), dtype)[:, :1000] for rows in (70, 45))
    with settings.override(kernel=kernel, algorithm="ab", levels=levels):
        assert check(rng, "ik,jk->ij", a, b).levels == levels


@every_kernel
@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(DTYPES, 2)))
@pytest.mark.parametrize("algorithm", ["classical", "abc", "naive"])
def test_mixed_types(kernel, first, second, algorithm):
    rng = np.random.default_rng(3)
    with settings.override(kernel=kernel, algorithm=algorithm):
        for _ in range(3):
            subscripts, a, b = random_contraction(rng, first, second, largest=70)
            assert check(rng, subscripts, a, b).algorithm == algorithm


@every_variant
def test_results_repeat_bit_for_bit(algorithm, levels):
    a, b = np.random.default_rng(4).standard_normal((2, 403, 403))
    with stc.options(algorithm=algorithm, levels=levels):
        first, *others = (stc.einsum("ik,kj->ij", a, b) for _ in range(5))
    assert all(np.array_equal(first, other) for other in others)
