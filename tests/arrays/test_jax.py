import numpy as np
import opt_einsum as oe
import pytest
from support import integers, kernel_steps

import stc

jax = pytest.importorskip("jax")
RNG = np.random.default_rng(0)
A, B = integers(RNG, (3, 4), "f4"), integers(RNG, (4, 5), "f4")


@pytest.mark.parametrize(
    "transform",
    [
        lambda f, a, b: jax.jit(f)(a, b),
        lambda f, a, b: jax.jit(lambda x: f(x, B))(a),
        lambda f, a, b: jax.grad(lambda x: (f(x, b) ** 2).sum())(a),
        lambda f, a, b: jax.jvp(f, (a, b), (a, b))[1],
        lambda f, a, b: jax.vmap(f, (0, None))(a[None], b),
        lambda f, a, b: f(pytest.importorskip("jax.experimental.sparse").BCOO.fromdense(a), b),
    ],
)
def test_traced_and_sparse_values_go_to_jax(transform):
    a, b = jax.numpy.asarray(A), jax.numpy.asarray(B)
    expected = transform(lambda a, b: a @ b, a, b)
    for function in (
        lambda a, b: stc.einsum("iä,äk->ik", a, b),
        lambda a, b: oe.contract("ij,jk->ki", a, b, backend="stc").T,
        stc.matmul,
    ):
        with kernel_steps() as steps:
            np.testing.assert_array_equal(transform(function, a, b), expected, strict=True)
        assert not steps


def test_constants_inside_a_trace():
    a, b = jax.numpy.asarray(A), jax.numpy.asarray(B)
    np.testing.assert_array_equal(jax.jit(lambda x: x * stc.matmul(a, b))(2.0), 2 * A @ B)


def test_precision_and_placement_follow_jax():
    a = jax.numpy.asarray(A)
    result = stc.matmul(a, B.astype("f8"))
    assert (result.dtype, result.committed) == ((a @ B.astype("f8")).dtype, False)
    assert stc.matmul(jax.device_put(a, jax.devices("cpu")[0]), B).committed


def test_a_jax_array_cannot_be_out():
    out = jax.numpy.zeros((3, 5))
    with pytest.raises(TypeError, match="immutable"):
        stc.contract("ij,jk", A, B, out=out)
    assert not out.any()
