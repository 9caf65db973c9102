"""Bad input raises NumPy's kind of error, names its cause, and leaves `out` alone."""

import numpy as np
import pytest

import stc

A, B = np.ones((30, 40)), np.ones((40, 20))


@pytest.fixture(autouse=True, params=["auto", "abc"])
def algorithm(request):
    with stc.options(algorithm=request.param):
        stc.einsum("ij,jk->ik", A, B, out=np.empty((30, 20)))  # a cached plan must not skip the checks
        yield


@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        (("ij,jk->ik", A, B[:-1]), {}, "'j'"),
        (("ij,jk,kl->il", A, B, B), {}, "'k'"),
        (("ii,jk->ik", A, B), {}, "'i'"),
        (("ij,jk->iz", A, B), {}, "'z'"),
        (("ij,jk->ii", A, B), {}, "'i'"),
        (("i$,$k->ik", A, B), {}, r"\$"),
        (("ijl,jk->ik", A, B), {}, "operand"),
        (("i,jk->ik", A, B), {}, "operand"),
        (("ij->ij", A, B), {}, "operand"),
        (("ij,jk,kl->il", A, B), {}, "operand"),
        (("ij,jk->ik->", A, B), {}, "-"),
        (("i..,jk->ik", A, B), {}, r"\."),
        (("...j,jk->k", A, B), {}, r"\.\.\.|ellipsis"),
        ((A, [0, 1], B, [1, 52]), {}, "subscript"),
        ((A, [0, 1.5], B, [1, 2]), {}, "subscript"),
        ((A, [False, True], B, [True, 2]), {}, "subscript"),
        (("ij,jk->ik", A, B), {"order": "Z"}, "order"),
        (("ij,jk->ik", A, B), {"casting": "loose"}, "casting"),
        (("ij,jk->ik", A, B), {"dtype": "f4"}, "cast"),
        (("ij,jk->ik", A, B + 1j), {}, "cast"),
        (("ij,jk->ik", A.astype("f4"), B), {"casting": "no"}, "cast"),
        (("ij,jk->ik", A, B), {"colour": 1}, "colour"),
    ],
)
def test_einsum_raises_as_numpy_does(arguments, keywords, cause):
    out = np.full((30, 20), 7.0)
    with pytest.raises((TypeError, ValueError)) as theirs:
        np.einsum(*arguments, out=out, **keywords)
    with pytest.raises(TypeError if isinstance(theirs.value, TypeError) else ValueError, match=cause):
        stc.einsum(*arguments, out=out, **keywords)
    assert (out == 7).all()


@pytest.mark.parametrize("function", [stc.einsum, stc.contract])
@pytest.mark.parametrize(
    ("out", "error", "cause"),
    [
        (np.full((30, 21), 7.0), ValueError, "out"),
        (np.full((20, 30), 7.0), ValueError, "out"),
        (np.full(600, 7.0), ValueError, "out"),
        (np.frombuffer(np.full(600, 7.0).tobytes()).reshape(30, 20), ValueError, "read-only"),
        (np.full((30, 20), 7), TypeError, "cast"),
        ([[7.0] * 20] * 30, TypeError, "out"),
    ],
    ids=["too wide", "transposed", "flat", "read-only", "integer", "list"],
)
def test_wrong_out(function, out, error, cause):
    with pytest.raises(error, match=cause):
        function("ij,jk->ik", A, B, out=out)
    assert np.equal(out, 7).all()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"alpha": 1j}, "alpha|cast"),
        ({"beta": 1j}, "beta|cast"),
        ({"alpha": "2"}, "alpha"),
        ({"beta": None}, "beta"),
    ],
)
def test_contract_rejects_factors_that_do_not_fit(keywords, cause):
    out = np.full((30, 20), 7.0)
    with pytest.raises(TypeError, match=cause):
        stc.contract("ij,jk->ik", A, B, **{"beta": 2, "out": out} | keywords)
    assert (out == 7).all()


def test_contract_needs_out_for_beta():
    with pytest.raises(ValueError, match="out"):
        stc.contract("ij,jk->ik", A, B, beta=1)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("tensordot", (A, B, ([0], [0]))),
        ("tensordot", (A, B, ([1], [0, 1]))),
        ("tensordot", (A, B, ([2], [0]))),
        ("tensordot", (A, B, 3)),
        ("tensordot", (A, B, 1.5)),
        ("matmul", (A, A)),
        ("matmul", (A, 2.0)),
        ("matmul", (A[:, :1], B)),
        ("matmul", (np.ones((2, 3, 3)), np.ones((4, 3, 3)))),
        ("vecdot", (A, B)),
        ("vecdot", (A, A[:, :1])),
        ("transpose", (A, (0, 0))),
        ("transpose", (A, (0, 2))),
    ],
)
def test_products_raise_as_numpy_does(name, arguments):
    with pytest.raises((TypeError, ValueError, IndexError)) as theirs:
        getattr(np, name)(*arguments)
    with pytest.raises(theirs.type):
        getattr(stc, name)(*arguments)


@pytest.mark.parametrize("path", [[(0, 1)], [(0, 1), (0, 2)], [(0, 0), (0, 1)]])
def test_a_path_must_fit_the_operands(path):
    out = np.full((30, 40), 7.0)
    with pytest.raises((ValueError, RuntimeError, IndexError), match=r"(?i)path"):
        stc.einsum("ij,jk,lk->il", A, B, B, out=out, optimize=["einsum_path", *path])
    assert (out == 7).all()


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("algorithm", "winograd", ValueError),
        ("levels", 0, ValueError),
        ("levels", 9, ValueError),
        ("accuracy", "loose", ValueError),
        ("colour", "red", TypeError),
    ],
)
def test_unknown_options(name, value, error):
    with pytest.raises(error, match=name), stc.options(**{name: value}):
        pass
    with pytest.raises(error, match=name):
        stc.set_options(**{name: value})


@pytest.mark.parametrize("count", [0, -1, 1.5, "2"])
def test_bad_thread_count(count):
    before = stc.get_num_threads()
    with pytest.raises((TypeError, ValueError)):
        stc.set_num_threads(count)
    assert stc.get_num_threads() == before
