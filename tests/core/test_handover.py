"""Steps go to NumPy's BLAS where that outruns the kernel, as it does the portable one."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check, contraction_of
from support import DTYPES, assert_same, integers, recorded_steps
from threadpoolctl import threadpool_limits

import stc
from stc_backend import native, settings

pytestmark = pytest.mark.skipif(not native.blas_threads(), reason="NumPy has neither OpenBLAS nor MKL")


@pytest.fixture
def portable():
    with threadpool_limits(1), settings.override(kernel="portable", threads=1):
        yield


def route_of(*arguments, **keywords):
    with recorded_steps() as ran:
        result = stc.einsum(*arguments, **keywords)
    assert [step.route for step in stc.explain(*arguments, **keywords).steps] == [step.route for step in ran]
    return result, ran[0].route


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("second", DTYPES[:3])
def test_any_layout_is_exact(rng, dtype, second):
    with settings.force(blas=True, routes=1):
        for sizes in (0, 70, 50, 90), (3, 20, 33, 17), (0, 600, 3, 300), (0, 0, 9, 5), (0, 9, 7, 0):
            assert check(rng, *contraction_of(rng, sizes, (dtype, second))).route == "BLAS"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("subscripts", ["zki,zkj->zij", "zik,zjk->zij", "zki,kj->zij", "zki,zjk->ij"])
def test_a_step_planned_for_the_direct_route_is_handed_over_too(rng, dtype, subscripts):
    terms = subscripts.split("->")[0].split(",")
    a, b = (integers(rng, (20,) * len(term), dtype) for term in terms)
    with settings.force(**ROUTES["direct"]):
        assert check(rng, subscripts, a, b).route.startswith("direct")
    with settings.force(blas=True, **ROUTES["direct"]):
        assert check(rng, subscripts, a, b).route == "BLAS"


@pytest.mark.parametrize("sizes", [(0, 5000, 20, 30), (0, 20, 5000, 30), (0, 20, 30, 9000)])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_copies_take_several_blocks(rng, sizes, dtype):
    with settings.force(blas=True, routes=1):
        for _ in range(3):
            assert check(rng, *contraction_of(rng, sizes, (dtype, dtype))).route == "BLAS"


@pytest.mark.usefixtures("portable")
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_matrices_get_numpys_own_product(rng, orders):
    a, b = (np.asarray(rng.standard_normal((400, 400)), order=order) for order in orders)
    with recorded_steps() as ran:
        got = stc.matmul(a, b, out=np.empty((400, 400)))
    assert ran[0].route == "BLAS" and "BLAS is faster" in ran[0].reason
    assert_same(got, a @ b)


def test_the_best_kernel_keeps_its_steps(rng):
    if KERNELS[0] == "portable":
        pytest.skip("this CPU has no better kernel")
    a, b = integers(rng, (2, 400, 400))
    with settings.override(kernel=KERNELS[0]):
        assert route_of("ik,kj->ij", a, b)[1].startswith("packed")


@pytest.mark.usefixtures("portable")
def test_only_auto_hands_over_and_only_products(rng):
    a, b = integers(rng, (2, 400, 400))
    assert route_of("ik,kj->ij", a, b)[1] == "BLAS"
    assert route_of("ik,k->i", a, b[0])[1] != "BLAS"
    with stc.options(algorithm="classical"):
        assert route_of("ik,kj->ij", a, b)[1] != "BLAS"


@pytest.mark.usefixtures("portable")
def test_blas_on_more_threads_than_allowed_gets_nothing(rng):
    a, b = integers(rng, (2, 400, 400))
    with threadpool_limits(2):
        if native.blas_threads() < 2:
            pytest.skip("BLAS has one thread")
        got, route = route_of("ik,kj->ij", a, b)
    assert route != "BLAS"
    assert_same(got, a @ b)


@pytest.mark.usefixtures("portable")
def test_a_gram_product_stays_exactly_symmetric(rng):
    a = rng.standard_normal((300, 500))
    got, route = route_of("ik,jk->ij", a, a)
    assert route == "BLAS"
    assert_same(got, got.T)


@pytest.mark.usefixtures("portable")
@pytest.mark.parametrize(("scale", "handed_over"), [(1, True), (1e-25, False), (1e25, False)])
def test_a_path_keeps_data_near_the_ends_of_the_range(scale, handed_over):
    a, b = np.full((2, 300, 300), scale, np.float32)
    with np.errstate(all="ignore"):
        _, route = route_of("ij,jk,kl->il", a, b, a.copy(), optimize=[(0, 1), (0, 1)])
    assert (route == "BLAS") == handed_over


@pytest.mark.usefixtures("portable")
def test_the_patch_leaves_such_a_product_with_numpy(rng):
    a, b = integers(rng, (2, 400, 400))
    want = a @ b
    with stc.patch(), recorded_steps() as ran:
        assert_same(a @ b, want)
        assert not ran
        assert_same(np.einsum("ik,kj->ij", a, b), want)
    assert [step.route for step in ran] == ["BLAS"]
