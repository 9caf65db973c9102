import opt_einsum as oe
import pytest
from support import kernel_steps, run_script

import stc
from stc_backend.native import cpus

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")


def randn(*shape, dtype=torch.float64, grad=False):
    return torch.randn(shape, dtype=dtype, generator=torch.manual_seed(sum(shape)), requires_grad=grad)


def product(a, b):
    return stc.einsum("ij,jk->ik", a, b)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("call", "shapes"),
    [
        (lambda *x: stc.einsum("bij,bjk->kbi", *x), [(2, 2, 3), (2, 3, 1)]),
        (lambda *x: stc.einsum("iij,jkl->k", *x), [(2, 2, 3), (3, 2, 2)]),
        (lambda *x: stc.einsum("ij,jk,k...->i...", *x), [(2, 1), (3, 2), (2, 2)]),
        (lambda x: stc.einsum("ij,jk,", x, x, 2), [(2, 2)]),
        (lambda x: stc.einsum("ii", x), [(2, 2)]),
        (lambda *x: oe.contract("ij,jk,kl->li", *x, backend="stc"), [(2, 3), (3, 2), (2, 1)]),
        (stc.matmul, [(2, 1, 3), (3,)]),
        (stc.vecdot, [(2, 3), (3,)]),
        (lambda a, b, c: stc.contract("ij,j", a, b, alpha=2, beta=3, out=c.clone()), [(2, 3), (3,), (2,)]),
    ],
)
def test_first_and_second_derivatives(call, shapes, dtype):
    inputs = [randn(*shape, dtype=dtype, grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(
        call, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_the_backward_pass_runs_on_stc():
    a, b = torch.nn.Parameter(randn(30, 40)), randn(40, 50, grad=True)
    loss = product(a, b).relu_().sum()
    with kernel_steps() as steps:
        gradients = torch.autograd.grad(loss, (a, b))
    assert len(steps) == 2
    torch.testing.assert_close(gradients, torch.autograd.grad((a @ b).relu().sum(), (a, b)))


def test_gradients_of_mixed_types_and_of_one_operand_alone():
    a, b = randn(3, 4, dtype=torch.float32, grad=True), randn(4, 5, dtype=torch.complex128)
    ours, theirs = (torch.autograd.grad(c.abs().sum(), a) for c in (product(a, b), a.to(b.dtype) @ b))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("lazy", [torch.conj, lambda z: z.conj().imag, torch._neg_view])
def test_lazy_conjugation_and_negation(lazy):
    x = lazy(randn(4, 4, dtype=torch.complex128))
    assert x.is_conj() or x.is_neg()
    y = randn(4, 3, dtype=x.dtype)
    torch.testing.assert_close(product(x, y), x @ y)
    expected = y @ y.T + x
    torch.testing.assert_close(stc.contract("ik,jk", y, y, beta=1, out=x), expected)


def test_overwriting_a_saved_tensor_is_noticed():
    a, saved = randn(3, 3, grad=True), randn(3, 3)
    loss = (a * saved).sum()
    stc.contract("ij,jk", a.detach(), a.detach(), out=saved)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize(
    "transform",
    [
        lambda f, a, b: torch.func.vmap(f, (0, None))(torch.stack([a, 2 * a]), b),
        lambda f, a, b: torch.func.grad(lambda x: f(x, b).sum() + f(a, b).sum())(a),
        lambda f, a, b: torch.func.jvp(f, (a, b), (a, b)),
        lambda f, a, b: torch.func.functionalize(f)(a, b),
        lambda f, a, b: torch.jit.trace(f, (a, b), check_trace=False)(2 * a, b),
        lambda f, a, b: torch.fx.experimental.proxy_tensor.make_fx(f)(a, b)(2 * a, b),
        lambda f, a, b: torch.autocast("cpu")(f)(a.float(), b.float()),
        lambda f, a, b: f(a.bfloat16(), b.bfloat16()),
        lambda f, a, b: f(a.to("meta"), b.to("meta")).shape,
        lambda f, a, b: f(a.to_sparse(), b),
        lambda f, a, b: f(a.to_sparse_csr(), b),
    ],
)
def test_what_stc_cannot_serve_goes_to_torch(transform):
    pytest.importorskip("torch.fx.experimental.proxy_tensor")
    a, b = randn(3, 4), randn(4, 5)
    for function in product, lambda a, b: stc.tensordot(a, b, 1), lambda a, b: stc.matmul(a, b):
        with kernel_steps() as steps:
            result = transform(function, a, b)
        assert not steps
        torch.testing.assert_close(result, transform(lambda a, b: a @ b, a, b))


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("subscripts", ["ji,jk->ik", "ij,kj->ki", "ij,ij->ij", "ij,ji", "ij,kj->k"])
def test_sparse_tensors(layout, subscripts):
    a, b = randn(3, 3), randn(3, 3).exp()
    result = stc.einsum(subscripts, a.to_sparse(layout=layout), b)
    torch.testing.assert_close(result.to_dense(), torch.einsum(subscripts, a, b))
    torch.testing.assert_close(stc.transpose(a.to_sparse(layout=layout)).to_dense(), a.T)


def test_an_expanded_out_is_refused():
    with pytest.raises(RuntimeError, match="single memory location"):
        stc.contract("ij,jk", randn(3, 3), randn(3, 3), out=randn(3, 1).expand(3, 3))


def test_torch_compile():
    a, b = randn(3, 4, grad=True), randn(4, 5)
    compiled = torch.compile(lambda a, b: product(a, b).sin().sum(), backend="eager")
    for x in a, 2 * a:
        ours, theirs = compiled(x, b), (x @ b).sin().sum()
        torch.testing.assert_close(ours, theirs)
        torch.testing.assert_close(torch.autograd.grad(ours, x), torch.autograd.grad(theirs, x))


def test_inference_mode_and_subclasses():
    class Tagged(torch.Tensor):
        pass

    a = randn(3, 3)
    assert type(product(a.as_subclass(Tagged), a)) is Tagged
    with torch.inference_mode(), kernel_steps() as steps:
        torch.testing.assert_close(stc.einsum("ij,jk", a, a, out=torch.empty_like(a)), a @ a)
    assert steps


def test_a_result_can_be_resized():
    assert product(randn(300, 40), randn(40, 300)).resize_(400, 400).shape == (400, 400)


def test_an_inference_tensor_is_written_only_in_inference_mode():
    a = randn(3, 3)
    with torch.inference_mode():
        out = torch.zeros(3, 3, dtype=a.dtype)
    with pytest.raises(RuntimeError, match="inference"):
        stc.einsum("ij,jk", a, a, out=out)
    assert not out.any()
    with torch.inference_mode():
        torch.testing.assert_close(stc.matmul(a, a, out=out), a @ a)


def test_compile_takes_the_whole_graph():
    def everything(a, b):
        products = (
            stc.matmul(a, b),
            stc.einsum("ij,jk", a, b),
            stc.tensordot(a, b, 1),
            stc.contract("ij,jk", a, b),
        )
        return *products, stc.vecdot(a, b), stc.transpose(a)

    a, b = randn(4, 4), randn(4, 4) + 1
    torch.testing.assert_close(
        torch.compile(everything, fullgraph=True, backend="eager")(a, b), everything(a, b)
    )


def test_another_device_goes_to_torch():
    a = torch.empty(3000, 3000, device="meta")
    with kernel_steps() as steps, stc.patch():
        results = product(a, a), stc.matmul(a, a), stc.tensordot(a, a, 1), torch.einsum("ij,jk", a, a)
    assert not steps and all(result.is_meta and result.shape == a.shape for result in results)


def test_workers_follow_the_callers_flushing_of_denormals():
    run_script("""
        import torch
        stc.set_num_threads(2)
        x = np.full((600, 600), 1e-21, "f4")
        torch.set_flush_denormal(True)
        assert not stc.matmul(x, x).view("i4").any()
        torch.set_flush_denormal(False)
        assert stc.matmul(x, x).all()
    """)


@pytest.mark.skipif(cpus.available() < 2, reason="needs two CPUs")
def test_openmps_binding_of_the_main_thread_does_not_limit_stc():
    source = """
        import os, torch
        assert len(os.sched_getaffinity(0)) == 1
        x = np.ones((600, 600))
        with recorded_steps() as steps:
            stc.matmul(x, x)
        assert steps[0].threads > 1
    """
    run_script(source, OMP_PROC_BIND="true", OMP_NUM_THREADS="", STC_NUM_THREADS="")
