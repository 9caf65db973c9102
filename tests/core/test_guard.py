"""The accuracy guard's promise, on data where Strassen alone would break it."""

import numpy as np
import pytest
from exact import KERNELS, PAIRED_KERNELS
from support import DTYPES, LAYOUTS, STRASSEN, assert_within_promise, prefer_strassen, recorded_steps

import stc
from stc_backend import native, settings


def decades(n, dtype=float):
    return np.logspace(0, -14, n, dtype=dtype)


def with_entry(a, value):
    a[len(a) // 3, len(a) // 5] = value
    return a


def gaussian_kernel(n):
    points = np.linspace(0, 20, n)
    return np.exp(-(np.subtract.outer(points, points) ** 2))


def sparse_probabilities(rng, n):
    weights = rng.random((n, n)) * (rng.random((n, n)) < 0.01) + np.eye(n)
    return weights / weights.sum(axis=1, keepdims=True)


def zero_line(a):
    a[2 * len(a) // 3] = 0
    return a


# Each makes a pair of operands from a generator and two standard normal matrices.
HARD_FAMILIES = {
    "graded rows": lambda rng, a, b: (a * decades(len(a))[:, None], b),
    "graded columns": lambda rng, a, b: (a, b * decades(len(a))),
    "graded summed index": lambda rng, a, b: (a * decades(len(a)), b / decades(len(a))[:, None]),
    "triangular": lambda rng, a, b: (np.triu(a), np.triu(b)),
    "permutation": lambda rng, a, b: (rng.permutation(np.eye(len(a))), b * (b > 0)),
    "sparse probabilities": lambda rng, a, b: [sparse_probabilities(rng, len(a)) for _ in "ab"],
    "gaussian kernel": lambda rng, a, b: (gaussian_kernel(len(a)),) * 2,
    "one zero row": lambda rng, a, b: (zero_line(a), b),
    "one zero column": lambda rng, a, b: (a, zero_line(b).T),
    "one outlier": lambda rng, a, b: (with_entry(a, 1e12), b),
    "one nan": lambda rng, a, b: (with_entry(a, np.nan), b),
    "one inf": lambda rng, a, b: (a, with_entry(b, np.inf)),
    "huge identity": lambda rng, a, b: (1e308 * np.eye(len(a)), 0.5 * np.eye(len(a))),
    "huge and dense": lambda rng, a, b: (1e308 * np.sign(a), 1e-10 * b),
    "product near overflow": lambda rng, a, b: (np.full_like(a, 1e154), np.full_like(b, 1e154 / len(a))),
    "complex step": lambda rng, a, b: (a + 1e-20j * b, b + 1e-20j * a),
    "real times complex step": lambda rng, a, b: (
        rng.uniform(1, 2, a.shape),
        rng.uniform(1, 2, a.shape) + 1e-20j * zero_line(b).T,
    ),
    "complex step in one entry": lambda rng, a, b: (with_entry(a + 0j, 1 + 1e-20j), b + 0j),
}


def product(a, b):
    with recorded_steps() as steps:
        result = stc.einsum("ij,jk->ik", a, b)
    return result, steps[-1]


@pytest.fixture
def eager():
    """Make auto take Strassen at a small size, whenever the guard lets it."""
    with prefer_strassen():
        yield


N = 515  # odd, so that the blocks overlap


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("draw", ["normal", "uniform"])
def test_dense_data_takes_strassen(rng, draw, dtype):
    real, imaginary = getattr(rng, draw)(size=(2, 2, N, N))
    a, b = (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)
    result, step = product(a, b)
    assert step.algorithm in STRASSEN
    assert_within_promise(result, a, b)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_hard_data_keeps_the_promise(rng, family):
    a, b = rng.normal(size=(2, N, N))
    assert product(a, b)[1].algorithm in STRASSEN  # and the cached plan must not decide the next call
    a, b = HARD_FAMILIES[family](rng, a, b)
    assert_within_promise(product(a, b)[0], a, b)


@pytest.mark.parametrize("kernel", PAIRED_KERNELS)
@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_hard_data_keeps_the_promise_beside_paired_products(rng, family, kernel):
    a, b = rng.normal(size=(2, N, N))
    with settings.override(kernel=kernel), settings.force(strassen=True, paired=True):
        assert "paired" in product(a, b)[1].route
        a, b = HARD_FAMILIES[family](rng, a, b)
        assert_within_promise(product(a, b)[0], a, b)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("layout", ["c", "rolled"])
def test_a_glance_at_sparse_data_ends_the_scan(rng, layout):
    """Only a whole scan finds the NaN. Under normwise accuracy, sparse data is no reason to stop."""
    a, b = (LAYOUTS[layout](sparse_probabilities(rng, N)) for _ in "ab")
    a[-1, -1] = b[-1, -1] = np.nan
    result, step = product(a, b)
    assert step.guarded and "sparse or graded" in step.reason
    assert_within_promise(result, a, b)
    with stc.options(accuracy="normwise"):
        assert "NaN" in product(a, b)[1].reason


@pytest.mark.slow
@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_hard_data_at_a_size_where_auto_wants_strassen(rng, family):
    a, b = rng.normal(size=(2, 3072, 3072))
    assert stc.explain("ij,jk", a, b).steps[0].algorithm in STRASSEN
    a, b = HARD_FAMILIES[family](rng, a, b)
    assert_within_promise(product(a, b)[0], a, b)


@pytest.mark.parametrize(
    "family", ["graded rows", "triangular", "gaussian kernel", "one nan", "huge identity"]
)
def test_unguarded_strassen_would_break_it(rng, family):
    a, b = HARD_FAMILIES[family](rng, *rng.normal(size=(2, N, N)))
    with stc.options(algorithm="abc", levels=2), pytest.raises(AssertionError):
        assert_within_promise(product(a, b)[0], a, b)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_three_real_products_take_rows_and_columns_in_any_units(rng, dtype):
    a, b = rng.normal(size=(2, N, N)) + 1j * rng.normal(size=(2, N, N))
    units = np.logspace(-6, 6, N)
    a, b = (a * units[:, None]).astype(dtype), (b * units).astype(dtype)
    with settings.force(strassen=True, three_real=True):
        result, step = product(a, b)
    assert "3 real products" in step.route and step.levels == 0
    assert_within_promise(result, a, b)


def scaling(variant, levels, scheme=0, **switches):
    mask = 1 << 3 * levels + native.ALGORITHMS.index(variant)
    return settings.force(strassen=True, scaling=True, variants=mask, scheme=scheme, **switches)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "table", [("abc", 1), ("ab", 1), ("naive", 1), ("ab", 2), ("ab", 1, 1), ("abc", 1, 3)], ids=str
)
@pytest.mark.parametrize("orders", ["CC", "FF"])
def test_scaling_rows_and_columns_is_exact(rng, kernel, dtype, table, orders):
    reach = np.finfo(dtype).maxexp // 4
    a, b = (rng.choice([-8, -7, 7, 8], (n, 1031)) for n in (151, 83))
    units = [2.0 ** rng.integers(-reach, reach, (len(x), 1)) for x in (a, b)]
    want = ((a @ b.T) * units[0] * units[1].T).astype(dtype)
    a, b = (np.asarray(x * unit, dtype, order) for x, unit, order in zip((a, b), units, orders, strict=True))
    out = np.repeat(want, 2, axis=1)[:, ::2]
    forced = scaling(*table, threads=True, caches=(3072, 16384, 65536))
    with settings.override(kernel=kernel, threads=2), forced, np.errstate(all="raise"):
        result, step = product(a, b.T)
        stc.contract("ik,jk->ij", a, b, alpha=3, beta=-2, out=out)
    assert (step.algorithm, step.levels) == table[:2] and step.route.endswith(", scaled")
    np.testing.assert_array_equal(result, want)
    np.testing.assert_array_equal(out, want)


@pytest.mark.parametrize("layout", ["c", "rolled", "reversed", "strided"])
def test_scales_follow_permuted_axes(rng, layout):
    a, b = (rng.choice([-8.0, -7, 7, 8], shape) for shape in [(9, 33, 19, 17), (17, 21, 33, 5)])
    a = LAYOUTS[layout](a * 2.0 ** rng.integers(-99, 99, (9, 1, 19, 1)))
    b = LAYOUTS[layout](b * 2.0 ** rng.integers(-99, 99, (1, 21, 1, 5)))
    with scaling("ab", 1), recorded_steps() as steps:
        result = stc.einsum("piqj,jris->rqsp", a, b, order="C")
    assert steps[0].route.endswith(", scaled")
    np.testing.assert_array_equal(result, np.einsum("piqj,jris->rqsp", a, b))


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_scaling_keeps_the_promise_and_takes_only_graded_lines(rng, family):
    a, b = HARD_FAMILIES[family](rng, *rng.uniform(1, 2, (2, N, N)) * rng.choice([-1, 1], (2, N, N)))
    with scaling("ab", 1):
        result, step = product(a, b)
    assert ("scaled" in step.route) == (family in ("graded rows", "graded columns"))
    assert_within_promise(result, a, b)


@pytest.mark.slow
def test_auto_scales_where_it_pays(rng):
    a, b = rng.uniform(-1, 1, (2, 4096, 4096))
    a, b = a * decades(4096)[:, None], b * decades(4096)
    result, step = product(a, b)
    assert step.algorithm in STRASSEN and step.route.endswith(", scaled")
    assert_within_promise(result[::16], a[::16], b)


@pytest.mark.usefixtures("eager")
def test_the_scan_reaches_every_batch_and_permuted_axis(rng):
    a, b = rng.normal(size=(2, 20, 512, 16)), rng.normal(size=(300, 2, 512))
    assert stc.explain("xpkq,nxk->xqpn", a, b).steps[0].algorithm in STRASSEN
    a[1, 17, :, 3] *= 1e-12
    result = stc.einsum("xpkq,nxk->xqpn", a, b)
    assert_within_promise(result[1].reshape(320, 300), a[1].transpose(2, 0, 1).reshape(320, 512), b[:, 1].T)


def test_a_long_complex_sum_keeps_an_infinity():
    a, b = np.full((2, 200_000, 3), 1 + 2j)
    a[1, 0] = np.inf
    for subscripts, operands in [("ki,kj", (a, b)), ("k,k", (a[:, 0], b[:, 0]))]:
        got, expected = stc.einsum(subscripts, *operands), np.einsum(subscripts, *operands)
        np.testing.assert_array_equal([got.real, got.imag], [expected.real, expected.imag])


@pytest.mark.usefixtures("eager")
def test_alpha_cannot_make_an_overflow():
    a = np.full((N, N), 1e100)
    result = stc.contract("ij,jk", a, a, alpha=1e108 / N)
    np.testing.assert_allclose(result, 1e308, rtol=1e-12)


@pytest.mark.usefixtures("eager")
def test_explain_says_why_the_guard_chose_classical(rng):
    a, b = HARD_FAMILIES["triangular"](rng, *rng.normal(size=(2, N, N)))
    explanation = stc.explain("ij,jk", a, b)
    (step,) = explanation.steps
    assert step.guarded and step.algorithm not in STRASSEN
    assert "guard" in step.reason and step.reason in str(explanation)


@pytest.mark.usefixtures("eager")
def test_normwise_takes_strassen_on_any_finite_data(rng):
    a, b = HARD_FAMILIES["graded rows"](rng, *rng.normal(size=(2, N, N)))
    with stc.options(accuracy="normwise"):
        result, step = product(a, b)
    assert step.algorithm in STRASSEN
    assert abs(result - a @ b).max() <= N * np.finfo(float).eps * abs(a).max() * abs(b).max()


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("family", ["one nan", "one inf", "huge identity"])
def test_normwise_neither_spreads_nor_makes_nan(rng, family):
    a, b = HARD_FAMILIES[family](rng, *rng.normal(size=(2, N, N)))
    with stc.options(accuracy="normwise"):
        result, step = product(a, b)
    assert step.algorithm not in STRASSEN
    assert_within_promise(result, a, b)
