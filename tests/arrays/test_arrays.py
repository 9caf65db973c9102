"""What holds for the arrays of every library. Gradients and the like are in test_torch and test_jax."""

import numpy as np
import opt_einsum as oe
import pytest
from support import integers, kernel_steps

import stc
from stc_backend.core.plan import Plan

RNG = np.random.default_rng(0)
A, B, C = (integers(RNG, shape, "complex64") for shape in [(3, 4, 5), (5, 4, 6), (6, 2)])

# Each takes a module with NumPy's functions, and the three arrays.
CALLS = [
    lambda f, a, b, c: f.einsum("ijk,kjl->li", a, b),
    lambda f, a, b, c: f.einsum(a, [0, 1, 2], b, [2, 1, 3], c, [3, 4]),
    lambda f, a, b, c: f.einsum("ijk,ijk", a, a),
    lambda f, a, b, c: f.einsum("ijk,kjl->j", a, b),
    lambda f, a, b, c: f.einsum("ijk,kjl->jil", a[:, :1, :], b),
    lambda f, a, b, c: f.einsum("ijk,kjl->il", a[:, :, :1], b),
    lambda f, a, b, c: f.einsum("iji,l...->j...l", a[:, :, :3], c),
    lambda f, a, b, c: f.einsum(",ij,ij->ji", 2, c, c),
    lambda f, a, b, c: f.tensordot(a, b, axes=((-1, 1), (0, 1))),
    lambda f, a, b, c: f.tensordot(b, c, 1),
    lambda f, a, b, c: f.matmul(b, c),
    lambda f, a, b, c: f.matmul(c[:, 0], c),
    lambda f, a, b, c: f.vecdot(b, c[:, 0]),
    lambda f, a, b, c: f.vecdot(a, b[:3, :, :1], axis=-2),
]
CALLS_OF_ONE = [
    lambda f, a, b, c: f.transpose(a),
    lambda f, a, b, c: f.transpose(a, (1, -1, 0)),
    lambda f, a, b, c: f.einsum("iji->ji", a[:, :, :3]),
    lambda f, a, b, c: f.einsum("ijk->ki", a),
    lambda f, a, b, c: f.einsum("ijk,kjl", a[:, :0, :], b[:, :0, :]),
]


@pytest.fixture(params=["torch", "jax.numpy", "array_api_strict"])
def xp(request):
    return pytest.importorskip(request.param)


@pytest.fixture(params=["torch", "array_api_strict"])
def mutable_xp(request):
    return pytest.importorskip(request.param)


def check(result, expected, like):
    assert type(result) is type(like)
    np.testing.assert_array_equal(np.from_dlpack(result), np.asarray(expected))
    assert result.dtype == like.dtype


@pytest.mark.parametrize("call", CALLS + CALLS_OF_ONE)
def test_functions_return_the_callers_type(xp, call):
    arrays = [xp.asarray(x) for x in (A, B, C)]
    with kernel_steps() as steps:
        check(call(stc, *arrays), call(np, A, B, C), arrays[0])
    assert steps or call in CALLS_OF_ONE


@pytest.mark.parametrize("call", CALLS + CALLS_OF_ONE)
def test_another_device_stays_with_its_library(call):
    xp = pytest.importorskip("array_api_strict")
    arrays = [xp.asarray(x, device=xp.Device("device1")) for x in (A, B, C)]
    with kernel_steps() as steps:
        result = call(stc, *arrays)
    assert not steps and result.device == arrays[0].device
    check(result.to_device(xp.Device("CPU_DEVICE")), call(np, A, B, C), arrays[0])
    assert stc.explain("ij,ij", arrays[2], arrays[2]).steps[0].algorithm == "library"


@pytest.mark.parametrize("use_blas", [True, False])
def test_opt_einsum(xp, use_blas):
    a, b, c = map(xp.asarray, (A, B, C))
    with kernel_steps() as steps:
        result = oe.contract("iäk,käl,lm->mi", a, b, c, backend="stc", use_blas=use_blas)
    check(result, np.einsum("ijk,kjl,lm->mi", A, B, C), a)
    assert len(steps) == 2


def test_operands_and_result_are_not_copied(xp, monkeypatch):
    x = xp.ones((512, 512), dtype=xp.float32)
    addresses, run = [], Plan.run

    def spy(self, operands, out, *scalars):
        done = run(self, operands, out, *scalars)
        addresses.extend(array.ctypes.data for array in (*operands, done[0]))
        return done

    monkeypatch.setattr(Plan, "run", spy)
    with kernel_steps():  # an observer makes the call go through Plan.run
        result = stc.einsum("ij,jk->ik", x, x)
    assert addresses == [np.from_dlpack(array).ctypes.data for array in (x, x, result)]


def test_numpy_operands_mix_with_any_library(xp):
    a, awkward = xp.asarray(A), B[::-1].astype(">c8")
    check(stc.einsum("ijk,kjl", a, awkward), np.einsum("ijk,kjl", A, awkward), a)
    check(stc.tensordot(B[::-1], a, ([0], [2])), np.tensordot(B[::-1], A, ([0], [2])), a)
    out = np.ones((3, 6), "c8")
    assert stc.contract("ijk,kjl", a, B, beta=2, out=out) is out
    np.testing.assert_array_equal(out, np.einsum("ijk,kjl", A, B) + 2)


def test_two_libraries_do_not_mix(xp):
    other = pytest.importorskip("array_api_strict" if xp.__name__ == "torch" else "torch")
    with pytest.raises(
        TypeError, match=f"arrays of {xp.__name__.split('.')[0]} and {other.__name__} together"
    ):
        stc.matmul(xp.asarray(B), other.asarray(C))


def test_types_promote_by_the_librarys_rules(xp):
    real, b = xp.asarray(A.real.copy()), xp.asarray(B)
    check(stc.einsum("ijk,kjl", real, b), np.einsum("ijk,kjl", A.real, B), b)
    check(stc.einsum("ijk,ijk", real, real, dtype=xp.complex64), (A.real**2).sum(), b)
    whole = xp.asarray(A.real.astype("i4"))
    check(stc.tensordot(whole, whole, ([0], [0])), np.tensordot(A.real, A.real, ([0], [0])), whole)
    with pytest.raises(TypeError, match="cannot cast"):
        stc.einsum("ijk,ijk", b, b, dtype=xp.float32)


def test_contract_and_explain(xp):
    a, b = xp.asarray(A), xp.asarray(B)
    check(stc.contract("ijk,kjl", a, b, alpha=2j), 2j * np.einsum("ijk,kjl", A, B), a)
    assert stc.explain("ijk,kjl", a, b).steps == stc.explain("ijk,kjl", A, B).steps


def test_out_is_written_in_place(mutable_xp):
    a, b, expected = mutable_xp.asarray(A), mutable_xp.asarray(B), np.einsum("ijk,kjl", A, B)
    out = mutable_xp.full((6, 3), np.nan, dtype=a.dtype).T
    assert stc.einsum("ijk,kjl", a, b, out=out) is out
    assert stc.contract("ijk,kjl", A, b, alpha=3, beta=-1, out=out) is out
    check(out, 2 * expected, a)
    with pytest.raises(ValueError, match="out has shape"):
        stc.contract("ijk,kjl->li", a, b, out=out)


def test_mismatched_shapes_raise(xp):
    with pytest.raises(ValueError, match="summed axis"):
        stc.matmul(xp.asarray(A), xp.asarray(C))
    with pytest.raises(ValueError, match="axes"):
        stc.transpose(xp.asarray(A), (0, 1))


@pytest.mark.parametrize("kind", ["csr_array", "coo_array", "csc_matrix"])
def test_scipys_sparse_arrays_multiply_themselves(kind):
    sparse = pytest.importorskip("scipy.sparse")
    x, dense = getattr(sparse, kind)(C), B[0]
    np.testing.assert_array_equal(stc.matmul(dense, x), dense @ C)
    np.testing.assert_array_equal(oe.contract("ij,jk->ki", dense, x, backend="stc"), (dense @ C).T)
    np.testing.assert_array_equal(stc.einsum("jk,ij->ki", x, dense), (dense @ C).T)
    np.testing.assert_array_equal(stc.einsum("jk,j", x, dense[0]), dense[0] @ C)
    np.testing.assert_array_equal(stc.einsum("jk,kj->j", x, C.T), (C * C).sum(1))
    np.testing.assert_array_equal(stc.einsum("jk,jl", x, x).toarray(), C.T @ C)


def test_subclasses_behave_as_in_numpy():
    masked = np.ma.masked_less(C.real, 0)
    assert (stc.transpose(masked).mask == masked.mask.T).all()
    with kernel_steps() as steps:
        np.testing.assert_array_equal(
            stc.einsum("ij,ik", masked, C), np.einsum("ij,ik", masked, C), strict=True
        )
        np.testing.assert_array_equal(stc.tensordot(masked, C), np.tensordot(masked, C), strict=True)
    assert len(steps) == 2


def test_array_function_overrides_get_the_call():
    class Duck:
        def __array_function__(self, function, types, args, kwargs):
            return function

    assert stc.einsum("ij,jk", Duck(), C) is np.einsum
    assert stc.tensordot(C, Duck()) is np.tensordot
    assert stc.transpose(Duck()) is np.transpose


def test_an_ellipsis_is_summed_where_the_librarys_own_einsum_sums_it(xp):
    if not hasattr(xp, "einsum"):
        pytest.skip("the standard has no einsum")
    a = xp.asarray(A)
    np.testing.assert_array_equal(stc.einsum("...p,...q->pq", a, a), xp.einsum("...p,...q->pq", a, a))
