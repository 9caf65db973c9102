import inspect
import pickle
import sys
import textwrap
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import opt_einsum as oe
import pytest
from exact import scattered
from numpy import dot, einsum, tensordot
from support import integers, kernel_steps, run_python

import stc
from stc_backend.core import cache
from stc_backend.integrations.redirect import Target, redirect

RNG = np.random.default_rng(0)
A, B = integers(RNG, (50, 60), "f8"), integers(RNG, (60, 70), "f8")


def reaches_stc(call=lambda: np.einsum("ij,jk", A, B)):
    with kernel_steps() as steps:
        result = call()
    np.testing.assert_array_equal(result, A @ B)
    return bool(steps)


def outcome(call):
    try:
        return call()
    except Exception as error:
        return error


def assert_same_under_patch(call):
    """Returns whether the kernels ran."""
    expected = outcome(call)
    with stc.patch():
        with kernel_steps() as steps:
            first = outcome(call)
        again = outcome(call)  # from the caches
    for result in first, again:
        assert type(result) is type(expected)
        if isinstance(expected, Exception):
            assert str(result) == str(expected)
            continue
        np.testing.assert_array_equal(result, expected, strict=True)
        assert result.flags.c_contiguous >= expected.flags.c_contiguous
        assert result.flags.f_contiguous >= expected.flags.f_contiguous
    return bool(steps)


@pytest.mark.parametrize(
    "call",
    [
        lambda: np.einsum("ij,jk", A, B),
        lambda: np.einsum(A, [0, 1], B, [1, 2], [0, 2]),
        lambda: np.einsum("ij,jk", A, B, optimize=True),
        lambda: np.einsum("ij,jk,kl", A, B, np.eye(70), optimize=["einsum_path", (1, 2), (0, 1)]),
        lambda: np.einsum(",ij,jk", 1.0, A, B),
        lambda: np.einsum("ij,jk", A, B, out=np.empty((70, 50)).T),
        lambda: np.tensordot(A, B, 1),
        lambda: np.tensordot(a=A, b=B, axes=[[-1], [0]]),
        lambda: np.linalg.tensordot(A, B, axes=1),
        lambda: einsum("ij,jk", A, B),
        lambda: tensordot(A, B, 1),
        lambda: oe.contract("ij,jk", A, B),
        lambda: oe.contract("ij,jk", A, B, use_blas=False),
        lambda: oe.contract("ij,jk", A, B, optimize=False),
    ],
)
def test_calls_reach_stc_under_the_patch_alone(call):
    assert not reaches_stc(call)
    with stc.patch():
        assert reaches_stc(call)
    assert not reaches_stc(call)


def test_patches_nest_and_end_in_any_order():
    outer = stc.patch()
    assert reaches_stc()
    with stc.patch():
        assert reaches_stc()
    assert reaches_stc()
    inner = stc.patch()
    outer.undo()
    outer.undo()
    assert reaches_stc()
    inner.undo()
    assert not reaches_stc()


def test_undo_is_exact_after_an_exception():
    def state():
        functions = [np.einsum.__wrapped__, np.tensordot.__wrapped__]
        parts = [(f.__code__, f.__defaults__, f.__kwdefaults__, dict(vars(f))) for f in functions]
        return np.einsum, np.tensordot, list(sys.meta_path), parts

    before = state()
    with pytest.raises(KeyError), stc.patch():
        raise KeyError
    assert state() == before


def test_functions_keep_their_identity_and_signature():
    signatures = [inspect.signature(f) for f in (einsum, tensordot)]
    with stc.patch():
        assert [inspect.signature(f) for f in (np.einsum, np.tensordot)] == signatures
        assert pickle.loads(pickle.dumps(np.einsum)) is einsum


def test_a_function_that_is_built_otherwise_is_left_alone():
    assert redirect(Target("math", "sqrt", lambda *_: 0, ((0, 0), (9, 9)))) is None
    assert redirect(Target("math", "missing", lambda *_: 0, ((0, 0), (9, 9)))) is None


def test_patching_while_other_threads_call():
    with ThreadPoolExecutor(3) as pool:
        results = [pool.submit(np.tensordot, A, B, 1) for _ in range(300)]
        while not results[-1].done():
            stc.patch().undo()
    assert all((result.result() == A @ B).all() for result in results)


def test_importing_patches_nothing_and_loads_no_client():
    program = """
        import sys, numpy as np
        before = np.einsum.__wrapped__.__code__
        import stc
        assert np.einsum.__wrapped__.__code__ is before
        assert not [finder for finder in sys.meta_path if "stc_backend.integrations" in repr(finder)]
        stc.patch()
        assert not {"torch", "jax", "pyscf", "autoray", "cotengra", "dask", "scipy"} & set(sys.modules)
    """
    done = run_python("-c", textwrap.dedent(program))
    assert done.returncode == 0, done.stderr


def random_operands(rng, terms, sizes):
    operands = []
    for term in terms:
        own = {label: 1 if rng.random() < 0.05 else sizes[label] for label in term}
        shape, dtype = (
            [own[label] for label in term],
            rng.choice(["f8", "f8", "f8", "f4", "c16", ">f8", "i8"]),
        )
        x = scattered(rng, shape, dtype)
        operands.append([x, x.copy("C"), x.copy("F"), x.copy("F")][rng.integers(4)])
    return operands


@pytest.mark.parametrize("optimize", [False, True])
def test_random_einsums_keep_numpys_type_and_layout(optimize, no_thresholds):
    rng, served = np.random.default_rng(1), 0
    for _ in range(300):
        sizes = dict(zip("abcde", rng.choice([1, 2, 3, 4, 5], 5), strict=True))
        terms = [
            "".join(rng.choice(list(sizes), rng.integers(4), replace=rng.random() < 0.1))
            for _ in range(rng.choice([1, 2, 2, 2, 3, 4]))
        ]
        used = sorted(set("".join(terms)))
        output = "".join(rng.permutation(used)[: rng.integers(len(used) + 1)])
        args = f"{','.join(terms)}->{output}", *random_operands(rng, terms, sizes)
        kwargs = {"optimize": optimize, "order": str(rng.choice(list("KKKKKCFA")))}
        served += assert_same_under_patch(lambda: np.einsum(*args, **kwargs))  # noqa: B023
    assert served > (120 if optimize else 150)  # along a path, steps in narrower types stay with NumPy


def test_random_tensordots_keep_numpys_type_and_layout(no_thresholds):
    rng, served = np.random.default_rng(2), 0
    for _ in range(100):
        sizes = dict(zip("abcd", rng.integers(1, 6, 4), strict=True))
        x, y = ("".join(rng.permutation(list(sizes))[: rng.integers(4)]) for _ in range(2))
        axes = [x.index(label) for label in x if label in y], [y.index(label) for label in x if label in y]
        a, b = random_operands(rng, (x, y), sizes)
        served += assert_same_under_patch(lambda: np.tensordot(a, b, axes))  # noqa: B023
    assert served > 60


def read_only(shape):
    out = np.empty(shape)
    out.flags.writeable = False
    return out


def overflowing():
    with np.errstate(over="raise"):
        return np.tensordot(A * 1e200, B * 1e200, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: np.einsum("ij,kj", A, B),
        lambda: np.einsum("ij,jk->iz", A, B),
        lambda: np.einsum("iä,äk", A, B),
        lambda: np.einsum("ij,jk,kl", A, B),
        lambda: np.einsum(A, [0, 99], B, [99, 2]),
        lambda: np.einsum(A, iter([0, 1]), B, [1, 2]),
        lambda: np.einsum("ij,jk", A, B, dtype="f4"),
        lambda: np.einsum("ij,jk", A, B, dtype="f4", casting="same_kind"),
        lambda: np.einsum("ij,jk", A, B, dtype="c16"),
        lambda: np.einsum("ij,jk", A, B.astype("f4"), casting="no"),
        lambda: np.einsum("ij,jk", A, B, order="Z"),
        lambda: np.einsum("ij,jk", A, B, colour=[]),
        lambda: np.einsum("ij,jk", A, B, optimize="dp"),
        lambda: np.einsum("ij,jk", A, B, optimize=None),
        lambda: np.einsum("ij,jk", A, B, optimize=("greedy", 10)),
        lambda: np.einsum("ij,jk", A, B, out=np.empty((50, 70), "f4")),
        lambda: np.einsum("ij,jk", A, B, out=np.empty((50, 70), "c16")),
        lambda: np.einsum("ij,jk", A, B, out=np.empty((70, 50))),
        lambda: np.einsum("ij,jk", A, B, out=read_only((50, 70))),
        lambda: np.einsum("ij,jk", A, B, out=[]),
        lambda: np.einsum("ij,jk", A.tolist(), B),
        lambda: np.einsum("ij,jk", A.astype(int), B.astype(int), optimize=True),
        lambda: np.einsum("ij,jk", A.astype("f2"), B.astype("f2")),
        lambda: np.einsum("ij,jk->", A, B),
        lambda: np.einsum("ij,jk->", A, B, optimize=True),
        lambda: np.einsum("ij,jk->", A, B, out=np.empty(())),
        lambda: np.tensordot(A, A),
        lambda: np.tensordot(A, B),
        lambda: np.tensordot(A, B, ([1, 1], [0, 0])),
        lambda: np.tensordot(A, B, ([5], [0])),
        lambda: np.tensordot(A, B, zip((1, 0), strict=True)),
        lambda: np.tensordot(A, B, zip(*[(1, 0)], strict=True)),
        lambda: np.tensordot(A, B, 1.0),
        lambda: np.tensordot(A, B, 1, 2),
        overflowing,
    ],
)
def test_odd_calls_and_errors_are_numpys(call):
    assert_same_under_patch(call)


def test_the_layout_that_an_intermediate_passes_on_is_kept():
    path = ["einsum_path", (0, 1), (0, 1)]
    assert assert_same_under_patch(
        lambda: np.einsum("i,j,->ij", np.ones(500), np.ones(300), 2.0, optimize=path)
    )


def test_views_stay_views():
    x = np.zeros((400, 400))
    with stc.patch():
        np.einsum("ii->i", x)[:] = 1
        assert np.shares_memory(np.einsum("ij->ji", x), x)
    assert x.trace() == 400


def test_small_calls_stay_with_numpy():
    assert not assert_same_under_patch(lambda: np.einsum("ij,jk", A[:4, :4], B[:4, :4]))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("wrap", [lambda x: np.ma.masked_less(x, 0), np.asmatrix])
def test_subclasses_stay_with_numpy(wrap):
    assert not assert_same_under_patch(lambda: np.einsum("ij,jk", wrap(A), B))
    assert not assert_same_under_patch(lambda: np.einsum("ij,jk", wrap(A), B, optimize=True))
    assert not assert_same_under_patch(lambda: np.tensordot(A, wrap(B), 1))


def test_array_function_overrides_see_numpys_own_function():
    class Duck:
        def __array_function__(self, function, types, args, kwargs):
            return function

    with stc.patch():
        assert np.einsum("ij,jk", A, Duck()) is einsum
        assert np.tensordot(A, Duck()) is tensordot


def test_stcs_fallbacks_do_not_come_back_to_it():
    with stc.patch():
        assert not reaches_stc(lambda: stc.tensordot(A.astype(int), B.astype(int), 1))
        assert not reaches_stc(lambda: stc.einsum("ij,jk", A.astype("g"), B, optimize=("greedy", 10)))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("signs", [(-1, 1, 1), (1, -1, -1)])
def test_a_path_of_ours_loses_nothing_to_an_intermediates_range(dtype, signs):
    size = 1e25 if dtype == "f4" else 1e200
    operands = [
        np.full(shape, size**sign, dtype) for shape, sign in zip([(51, 51), (51, 51), 51], signs, strict=True)
    ]
    expected = np.einsum("ij,jk,k->i", *operands)
    assert np.isfinite(expected).all() and expected.all()
    assert_same_under_patch(lambda: np.einsum("ij,jk,k->i", *operands))
    np.testing.assert_array_equal(stc.einsum("ij,jk,k->i", *operands), expected)


def test_a_lone_sum_loses_nothing_and_an_infinity_ends_as_in_numpy():
    huge, tiny = np.full((60, 60), 3e38, "f4"), np.full((60, 60), 2.0**-100, "f4")
    assert_same_under_patch(lambda: np.einsum("ij,jk->k", huge, tiny))
    a = np.ones((60, 60))
    a[3, 4] = np.inf
    assert_same_under_patch(lambda: np.einsum("ij,jk,k->i", a, np.ones((60, 60)), np.arange(60.0) - 5))


@pytest.mark.parametrize("narrow", [True, np.int8(100), np.float32(1e30)])
@pytest.mark.parametrize("optimize", [True, ["einsum_path", (0, 1), (0, 1)]])
@pytest.mark.filterwarnings("ignore:overflow")
def test_steps_along_numpys_path_keep_their_own_type(narrow, optimize):
    mask, x = np.full((60, 60), narrow), np.ones((60, 60))
    assert_same_under_patch(lambda: np.einsum("ij,jk,kl->il", mask, mask, x, optimize=optimize))
    assert_same_under_patch(lambda: np.einsum("ij,jk->k", mask, x, optimize=True))
    assert_same_under_patch(lambda: np.einsum("ij,kil->kl", mask, np.ones((60, 60, 1))[:, :1], optimize=True))


PRODUCTS = {
    "@": lambda a, b: a @ b,
    "matmul into out": lambda a, b: np.matmul(a, b, out=np.empty((70, 50), a.dtype).T),
    "matmul in place": lambda a, b: np.matmul(x := a.copy(), b[:, :60], out=x),
    "batches": lambda a, b: np.stack([a, 2 * a])[:, None] @ np.stack([b, -b, b]),
    "strided vector": lambda a, b: a[::-1] @ b[:, 3],
    "dot": lambda a, b: dot(a, b),
    "dot into out": lambda a, b: np.dot(a, b, np.empty((50, 70), a.dtype)),
    "dot of a tensor": lambda a, b: np.dot(a.reshape(5, 10, 60), b),
    "dot with a tensor": lambda a, b: np.dot(a[0], b.T.reshape(7, 10, 60).swapaxes(1, 2)),
    "inner": lambda a, b: np.inner(a.reshape(5, 10, 60), b.T),
}


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_a_dot_of_tensors_reaches_stc_unless_numpy_warns_of_it(rng, dtype, no_thresholds):
    a, b = integers(rng, (5, 10, 60), dtype), integers(rng, (7, 10, 60), dtype).swapaxes(1, 2)

    def dot_and_warnings():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return np.dot(a, b), [(w.category, str(w.message), w.filename) for w in caught]

    want, warned = dot_and_warnings()
    with stc.patch(), kernel_steps() as steps:
        got, warned_now = dot_and_warnings()
    np.testing.assert_array_equal(got, want, strict=True)
    assert warned_now == warned and bool(steps) == (not warned)
    if not warned:
        assert assert_same_under_patch(lambda: np.dot(a, b))


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_matrix_products_reach_stc_until_the_patch_ends(rng, name, dtype, no_thresholds):
    a, b = integers(rng, (50, 60), dtype), integers(rng, (60, 70), dtype)
    assert assert_same_under_patch(lambda: PRODUCTS[name](a, b))
    with kernel_steps() as steps:
        PRODUCTS[name](a, b)
    assert not steps and type(np.dot._implementation) is type(abs)


@pytest.mark.parametrize(
    "call",
    [
        lambda: A @ A,
        lambda: np.dot(A, A),
        lambda: np.dot(A, B, out=np.empty((70, 50)).T),
        lambda: np.dot(A, B, np.empty((50, 70), "f4")),
        lambda: np.dot(A, b=B),
        lambda: np.dot(A, 2.0),
        lambda: np.dot(A[0], B[:, 0]),
        lambda: np.inner(A, B.T, None),
        lambda: np.matmul(A, B, dtype="c16"),
        lambda: np.matmul(A[:, :0], B[:0]),
        np.errstate(over="raise")(lambda: (A * 1e200) @ (B * 1e200)),
        np.errstate(over="raise")(lambda: np.dot(A * 1e200, B * 1e200)),
    ],
)
def test_odd_matrix_products_and_errors_are_numpys(call, no_thresholds):
    assert_same_under_patch(call)


def test_the_model_takes_batches_of_tiny_products_and_leaves_matrix_times_vector(rng):
    tiny, large = integers(rng, (20000, 3, 3)), integers(rng, (900, 900))
    assert assert_same_under_patch(lambda: tiny @ tiny)
    assert not assert_same_under_patch(lambda: large @ large[0])


@pytest.mark.parametrize("product", [np.matmul, np.dot, np.inner])
def test_a_refusal_is_remembered_for_the_same_layouts_and_settings(rng, product, monkeypatch):
    a, asked, find = integers(rng, (60, 60)), [], cache.find
    monkeypatch.setattr(cache, "find", lambda *arguments: asked.append(None) or find(*arguments))

    def is_priced(x):
        asked.clear()
        np.testing.assert_array_equal(product(x, a), x[:, None].dot(a.T if product is np.inner else a)[:, 0])
        return bool(asked)

    with stc.patch():
        assert is_priced(a) and not is_priced(a + 1)
        assert is_priced(a.T) and is_priced(a[1:])
        with stc.options(structure="dense"):
            assert is_priced(a) and not is_priced(a)
        assert is_priced(a) and not is_priced(a)
        stc.set_options(structure="auto")
        assert is_priced(a)


def test_a_refusal_that_depends_on_values_or_addresses_is_not_remembered(no_thresholds):
    def raises_on_overflow(product):
        try:
            product(A * 1e200, B * 1e200)
        except FloatingPointError:
            return True
        return False

    square, out = A[:, :50].copy(), np.empty((50, 50))
    products = np.matmul, np.dot, partial(np.tensordot, axes=1)
    with np.errstate(over="raise"):
        expected = list(map(raises_on_overflow, products))
    assert expected[0]  # the others only in later versions of NumPy
    with stc.patch(), np.errstate(over="raise"):
        for product, raises in zip(products, expected, strict=True):
            assert raises_on_overflow(product) == raises
            assert reaches_stc(partial(product, A, B))
        for product in np.dot, partial(np.einsum, "ij,jk"):
            with kernel_steps() as steps:
                product(square, shared := square.copy(), out=shared)
                assert not steps
                product(square, square, out=out)
                assert steps


def test_an_exception_from_a_signal_handler_survives_matmuls_loop(no_thresholds, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("stc_backend.core.cache.run", interrupted)
    with stc.patch(), pytest.raises(KeyboardInterrupt):
        A @ B
        time.sleep(0)
        sum(range(10))


def test_a_version_that_is_not_known_is_left_alone(monkeypatch):
    monkeypatch.setattr(np, "__version__", "3.1.0")
    with stc.patch():
        assert not reaches_stc()
