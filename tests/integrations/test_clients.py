"""The real clients, each on the C kernels and against its own NumPy result."""

import textwrap

import numpy as np
import opt_einsum as oe
import pytest
from support import integers, kernel_steps, run_python

import stc

RNG = np.random.default_rng(0)
A, B, C = (integers(RNG, shape, "f8") for shape in [(40, 50), (50, 60), (60, 30)])


def on_kernels(call):
    with kernel_steps() as steps:
        result = call()
    assert steps
    return result


def in_new_process(program):
    done = run_python("-c", textwrap.dedent(program))
    assert done.returncode == 0, done.stderr


def test_contract_expression_keeps_its_constants():
    expression = oe.contract_expression(
        "ij,jk,kl->li", A, B, C.shape, constants=[0, 1], optimize=[(0, 1), (0, 1)]
    )
    results = [expression(C, backend="stc")]
    with kernel_steps() as steps:
        results += [expression(scale * C, backend="stc") for scale in (2, 3)]
    assert len(steps) == 2
    np.testing.assert_array_equal(results, [scale * (A @ B @ C).T for scale in (1, 2, 3)])


def test_shared_intermediates_are_computed_once_and_stay_intact():
    with oe.shared_intermediates(), kernel_steps() as steps:
        results = [
            oe.contract("ij,jk,kl", A, B, last, backend="stc", optimize=[(0, 1), (0, 1)])
            for last in (C, 2 * C, C)
        ]
    assert len(steps) == 3
    np.testing.assert_array_equal(results, [scale * A @ B @ C for scale in (1, 2, 1)])


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("sliced", ["", "j", "il", "ik"])
@pytest.mark.parametrize("strip_exponent", [False, True])
def test_cotengra(library, sliced, strip_exponent):
    ctg, xp = pytest.importorskip("cotengra"), pytest.importorskip(library)
    a, b, c = (RNG.random(shape) for shape in [(2, 3), (3, 4), (4, 5)])
    tree = ctg.einsum_tree("ij,jk,kl->li", a.shape, b.shape, c.shape, canonicalize=False)
    for label in sliced:
        tree = tree.remove_ind(label)
    arrays = [xp.asarray(x) for x in (a, b, c)]
    result = on_kernels(lambda: tree.contract(arrays, backend="stc", strip_exponent=strip_exponent))
    result = result[0] * 10 ** result[1] if strip_exponent else result
    assert type(result) is type(arrays[0])
    np.testing.assert_allclose(result, (a @ b @ c).T)


@pytest.mark.parametrize("first", ["stc", "cotengra"])
def test_sliced_trees_work_in_either_order_of_import(first):
    pytest.importorskip("cotengra")
    in_new_process(f"""
        import {first}, cotengra, numpy as np
        tree = cotengra.einsum_tree("ij,jk->ik", (3, 3), (3, 3), canonicalize=False).remove_ind("i")
        assert tree.contract([np.eye(3)] * 2, backend="stc").trace() == 3
    """)


def test_quimb():
    qtn = pytest.importorskip("quimb.tensor")
    network = qtn.PEPS.from_fill_fn(lambda shape: integers(RNG, shape, "c16"), 3, 3, 4).make_norm()
    expected = pytest.approx(network.contract(optimize="greedy"))
    assert on_kernels(lambda: network.contract(optimize="greedy", backend="stc")) == expected
    with qtn.contract_backend("stc"):
        assert on_kernels(lambda: network.contract(optimize="greedy")) == expected
    with stc.patch():
        assert on_kernels(lambda: network.contract(optimize="greedy")) == expected


def test_xarray():
    xr = pytest.importorskip("xarray")
    a = xr.DataArray(A, dims=("time", "x"), coords={"time": range(40)})
    b = xr.DataArray(np.tile(B, 2), dims=("x", "y"))
    xr.testing.assert_identical(on_kernels(lambda: xr.dot(a, b, backend="stc")), xr.dot(a, b))
    xr.testing.assert_identical(
        on_kernels(lambda: xr.dot(a, a, dim="x", backend="stc")), xr.dot(a, a, dim="x")
    )
    with stc.patch():
        np.testing.assert_array_equal(on_kernels(lambda: a @ b), A @ b.data)


def test_tensorly():
    tl = pytest.importorskip("tensorly")
    tensor = integers(RNG, (50, 60, 30), "f8")

    def product():
        return tl.tenalg.multi_mode_dot(tensor, [A, B, C])

    expected = product()
    try:
        tl.tenalg.set_backend("einsum")
        with stc.patch():
            np.testing.assert_array_equal(on_kernels(product), expected)
        tl.backend.register_backend_method("einsum", stc.einsum)
        np.testing.assert_array_equal(on_kernels(product), expected)
    finally:
        tl.backend.register_backend_method("einsum", np.einsum)
        tl.tenalg.set_backend("core")


@pytest.fixture(params=[None, "pytblis"])
def lib(request, monkeypatch):
    """PySCF's `lib`, with each of its engines."""
    lib = pytest.importorskip("pyscf.lib")
    if request.param:
        pytest.importorskip(request.param)
    monkeypatch.setattr(lib.numpy_helper, "EINSUM_BACKEND", request.param)
    return lib


def test_pyscf_einsum(lib, tmp_path):
    einsum = lib.einsum
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file, stc.patch():
        for a in A, A.astype(int), A * 1j, lib.tag_array(A, note=1), file.create_dataset("a", data=A):
            result = on_kernels(lambda: einsum("ij, jk->ik", a, B))  # noqa: B023
            np.testing.assert_array_equal(result, np.asarray(a) @ B, strict=True)
            assert result.flags.c_contiguous
        np.testing.assert_array_equal(on_kernels(lambda: einsum("ij,jk,kl->il", A, B, C)), A @ B @ C)
        np.testing.assert_array_equal(einsum("ij,jk->ki", A[:2], B[:, :2]), (A[:2] @ B[:, :2]).T)
        whole = A.astype(int)
        np.testing.assert_array_equal(einsum("ij,kj->ik", whole, whole), whole @ whole.T, strict=True)
        with pytest.raises(ValueError):
            einsum("ij,jk->ik", A, C)
    with kernel_steps() as steps:
        einsum("ij,jk->ik", A, B)
    assert not steps


@pytest.mark.parametrize(("alpha", "dtype"), [(2, "f8"), (1j, "c16"), (2, "f4")])
def test_pyscf_alpha_beta_and_out(lib, alpha, dtype):
    with stc.patch():
        for function in lib.einsum, lib.contract:
            out = np.ones((40, 60), dtype)
            assert function("ij,jk->ik", A, B, alpha=alpha, beta=3, out=out) is out
            np.testing.assert_array_equal(out, alpha * A @ B + 3)
            np.testing.assert_array_equal(function("ij,jk->ik", A, B, alpha=alpha), alpha * A @ B)


def test_pyscf_imported_under_the_patch_is_patched_and_restored():
    pytest.importorskip("pyscf")
    in_new_process("""
        import numpy as np, stc
        from stc_backend.step import observers
        steps, x = [], np.ones((30, 30))
        observers.append(lambda report, seconds: steps.append(report))
        with stc.patch():
            from pyscf.lib import einsum, numpy_helper
            einsum("ij,jk->ik", x, x)
        einsum("ij,jk->ik", x, x)
        assert len(steps) == 1
        assert type(numpy_helper.__loader__).__name__ == "SourceFileLoader"
    """)


def test_threadpoolctl_limits_and_restores():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    x, before = np.ones((600, 600)), stc.get_num_threads()
    with threadpoolctl.threadpool_limits(1), kernel_steps() as steps:
        stc.matmul(x, x)
    assert [step.threads for step in steps] == [1]
    with threadpoolctl.threadpool_limits(before + 3, user_api="stc"):
        ours = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "stc"]
        assert [pool["num_threads"] for pool in ours] == [stc.get_num_threads()] == [before + 3]
    assert stc.get_num_threads() == before


@pytest.mark.parametrize(
    ("subscripts", "operands"),
    [
        ("...j,jk->k", (A, B)),
        ("01,12->02", (A, B)),
        ("ij,jk", (A, B)),
        ("ij,jk->ik", (A[:, :1], B)),
        ("ij,ij->", (A, A)),
    ],
)
def test_pyscf_takes_and_refuses_what_it_does_unpatched(lib, subscripts, operands):
    def outcome():
        try:
            result = lib.einsum(subscripts, *operands)
        except Exception as error:
            return type(error), str(error)
        return type(result), result.tolist()

    expected = outcome()
    with stc.patch():
        assert outcome() == expected


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_pyscf_dot(rng, dtype, no_thresholds):
    lib = pytest.importorskip("pyscf.lib")
    a, b, c = (integers(rng, shape, dtype) for shape in [(40, 50), (60, 50), (40, 60)])
    expected = 2 * a @ b.T - c
    with stc.patch():
        assert on_kernels(lambda: lib.dot(a, b.T, 2, c, -1)) is c
        fresh = on_kernels(lambda: lib.dot(a, b.T))
        with pytest.raises(AssertionError):
            lib.dot(a, b.T, 1, np.empty((60, 40), dtype).T)
    np.testing.assert_array_equal(c, expected)
    assert fresh.flags.c_contiguous and (fresh == a @ b.T).all()


def test_cotengra_heeds_errstate_under_the_patch():
    ctg, huge = pytest.importorskip("cotengra"), np.full((100, 100), 1e200)
    with stc.patch(), np.errstate(over="raise"), pytest.raises(FloatingPointError):
        ctg.einsum("ij,jk->ik", huge, huge)


def test_cirq_imports_under_the_patch():
    pytest.importorskip("cirq")
    in_new_process("""
        import stc
        with stc.patch():
            import cirq, cotengra
        import pyscf.lib
        assert "_stc_attempt" not in pyscf.lib.einsum.__code__.co_varnames
    """)


def test_cirq_applies_its_gates_on_the_kernels():
    cirq = pytest.importorskip("cirq")
    qubits = cirq.LineQubit.range(8)
    circuit = cirq.testing.random_circuit(qubits, 12, 1, random_state=0) + cirq.rx(0.3).on_each(qubits)
    noisy = circuit[:4] + cirq.amplitude_damp(0.1).on_each(qubits)
    whole = {"dtype": np.complex128, "split_untangled_states": False}
    simulations = [
        lambda: cirq.Simulator(**whole).simulate(circuit).final_state_vector,
        lambda: cirq.DensityMatrixSimulator(**whole).simulate(noisy).final_density_matrix,
    ]
    for simulate in simulations:
        with stc.patch():
            got = on_kernels(simulate)
        np.testing.assert_allclose(got, simulate(), atol=1e-13)


ALL = slice(None)


@pytest.mark.parametrize(
    ("slices", "taken"),
    [
        ([(..., 0), (..., 1)], True),
        ([(0, ...), (1, ...)], True),
        ([(ALL, 0), (ALL, 1)], True),
        ([(..., 0, ALL, ALL), (..., 1, ALL, ALL)], True),
        ([(..., 1), (..., 0)], False),
        ([(0, ...), (ALL, 1)], False),
        ([(0, 1), (1, 0)], False),
        ([(ALL, ALL, 0), (ALL, ALL, 1)], False),  # two of three levels
        ([(slice(1), 0), (slice(1), 1)], False),
        ([0, 1], False),
    ],
)
def test_cirqs_slices_are_taken_only_if_they_cover_one_axis(slices, taken):
    cirq = pytest.importorskip("cirq")
    state, matrix = integers(RNG, (2, 2, 3, 2, 2, 2, 2), "c8"), integers(RNG, (2, 2), "c8")
    out = np.empty_like(state, order="F")
    with stc.patch(), kernel_steps() as steps:
        assert cirq.apply_matrix_to_slices(state, matrix, slices, out=out) is out
        with pytest.raises(ValueError, match="over the input"):
            cirq.apply_matrix_to_slices(state, matrix, slices, out=state)
    assert bool(steps) == taken
    np.testing.assert_array_equal(out, cirq.apply_matrix_to_slices(state, matrix, slices))


def test_pint_keeps_its_units():
    length = A * pytest.importorskip("pint").UnitRegistry().m
    result = oe.contract("ij,kj->ik", length, length, backend="stc")
    assert str(result.units) == "meter ** 2" and (result.magnitude == A @ A.T).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda torch, a, b: torch.einsum("bij,bjk->kbi", a, b),
        lambda torch, a, b: torch.einsum("bij,bjk,bkl", [a, b, b]),
        lambda torch, a, b: torch.tensordot(a, b, dims=([0, 2], [0, 1])),
    ],
)
def test_torch_under_the_patch_keeps_values_strides_and_gradients(rng, call):
    torch = pytest.importorskip("torch")
    a, b = (torch.tensor(integers(rng, (8, 60, 60)), requires_grad=True) for _ in "ab")

    def run():
        result = call(torch, a, b)
        return result, *torch.autograd.grad(result.square().sum(), (a, b))

    expected = run()
    with stc.patch(), kernel_steps() as steps:
        got = run()
    assert len(steps) >= 3 and got[0].stride() == expected[0].stride()
    torch.testing.assert_close(got, expected)


def test_any_pyscf_gives_what_it_gives_unpatched():
    """CI also runs this on the oldest PySCF that the patch knows."""
    lib = pytest.importorskip("pyscf.lib")
    a, b, c = (integers(RNG, (300, 300)) for _ in range(3))
    calls = [
        lambda: lib.einsum("ij,jk->ki", a, b),
        lambda: lib.einsum("...j,jk->...k", a, b),
        lambda: lib.einsum("ij,ij->", a, b),
        lambda: lib.dot(a, b, 2, c.copy(), -1),
    ]
    with stc.patch():
        on_kernels(calls[0])
        results = [call() for call in calls]
    for call, result in zip(calls, results, strict=True):
        np.testing.assert_array_equal(result, call())
