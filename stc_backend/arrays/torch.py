"""PyTorch's tensors. Plain CPU tensors run on stc, forwards and backwards, and all others on torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as compat
from torch.autograd import forward_ad

from ..core import cache, contraction
from ..native import calls
from . import pairwise
from .standard import Library, in_letters

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _is_intercepted(x: Any) -> bool:
    """Whether a tracer, transform or mode must see every operation on `x`."""
    return bool(
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch.overrides.has_torch_function((x,))
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch._C._functorch.is_functorch_wrapped_tensor(x)
        or torch._C._functorch.is_legacy_batchedtensor(x)
        or torch.is_autocast_enabled("cpu")
    )


def _needs_matmul(x: Any) -> bool:
    """torch's einsum takes neither sparse tensors nor the batched gradients of a vectorised Jacobian."""
    if x.layout != torch.strided:
        return True
    return not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(x)


def _permutable(x: Any) -> Any:
    return x if x.layout in (torch.strided, torch.sparse_coo) else x.to_sparse_coo()


def _needs_gradient(tensors: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in tensors)


class Torch(Library):
    sums_ellipsis = True

    def namespace(self) -> Any:
        return compat

    def owns(self, x: Any) -> bool:
        return isinstance(x, torch.Tensor)

    def serves(self, x: Any) -> bool:
        return (
            not _is_intercepted(x)
            and type(x) in (torch.Tensor, torch.nn.Parameter)
            and x.is_cpu
            and x.dtype in DTYPES
            and x.layout == torch.strided
            and not (x.is_nested or x._is_zerotensor())
            and forward_ad.unpack_dual(x).tangent is None  # DLPack would drop it silently
        )

    def view(self, x: Any) -> np.ndarray:
        # DLPack has no lazy negation, and torch exports such a tensor with the wrong sign.
        return np.from_dlpack(x.detach().resolve_conj().resolve_neg())

    def adopt(self, x: np.ndarray) -> Any:
        shareable = x.flags.writeable and all(stride >= 0 and not stride % x.itemsize for stride in x.strides)
        return torch.from_numpy(x if shareable else x.copy()).to(self.example.device)

    def on_stc(self, subscripts: str, operands: Sequence[Any], **kwargs: Any) -> Any:
        # The result of one operand may be a view, which autograd must know of.
        if len(operands) > 1 and not _needs_gradient(operands):
            return self._into_new_tensor(subscripts, operands, **kwargs)

        def product(a: pairwise.Term, b: pairwise.Term, output: str) -> Any:
            return _Product.apply(a[1], b[1], (a[0], b[0], output), kwargs.get("order", "K"))

        return pairwise.einsum(self.xp, subscripts, operands, product, kwargs.get("optimize"))

    def _into_new_tensor(
        self, subscripts: str, operands: Sequence[Any], order: Any = "K", optimize: Any = None
    ) -> Any:
        """torch can resize only the memory that it allocated itself."""
        views = tuple(map(self.view, operands))
        call = subscripts, None, order, "safe", contraction.hashable(optimize)
        plan = cache.find(contraction.plan_einsum, call, views)
        if plan is None:  # an empty operand
            return torch.tensor(np.asarray(contraction.einsum(subscripts, *views, order=order)))
        shape, strides = plan.result_layout
        result = torch.empty_strided(
            shape, [s // views[0].itemsize for s in strides], dtype=operands[0].dtype, device="cpu"
        )
        out = np.from_dlpack(result)
        calls.prefer_huge_pages(out)
        done = plan.run(views, out, 1, 0) if out.flags.writeable else None
        if done is None:  # the CPUs have changed, or this NumPy cannot write through DLPack
            return result.copy_(
                torch.from_numpy(np.asarray(contraction.einsum(subscripts, *views, order=order)))
            )
        with np.errstate(all="ignore"):  # torch knows of no `errstate`
            contraction.finish(done, call, views, out)
        return result

    def on_own_library(self, subscripts: str, operands: Sequence[Any]) -> Any:
        if any(map(_needs_matmul, operands)):
            return super().on_own_library(subscripts, [_permutable(x) for x in operands])
        return torch.einsum(in_letters(subscripts), *operands)

    def permuted(self, a: Any, order: tuple[int, ...]) -> Any:
        return _permutable(a).permute(order)

    def target(self, out: Any, operands: Sequence[Any]) -> np.ndarray | None:
        if self.owns(out) and out.is_inference() and not torch.is_inference_mode_enabled():
            raise RuntimeError(
                "Inplace update to inference tensor outside InferenceMode is not allowed: out is one"
            )
        lazy = self.owns(out) and (out.is_conj() or out.is_neg())
        return None if lazy or _needs_gradient((*operands, out)) else super().target(out, operands)

    def written(self, out: Any) -> Any:
        if (
            self.owns(out) and not out.is_inference()
        ):  # so that a backward pass which saved the old values raises
            torch.autograd.graph.increment_version(out)
        return out


class _Product(torch.autograd.Function):
    """One pairwise step. Its gradients are two more, so it can be differentiated again."""

    @staticmethod
    def forward(context: Any, a: Any, b: Any, labels: tuple[str, str, str], order: str) -> Any:
        context.labels = labels
        context.save_for_backward(a if b.requires_grad else None, b if a.requires_grad else None)
        return Torch(a).on_stc("{},{}->{}".format(*labels), (a, b), order=order)

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        (a, b), (in_a, in_b, in_c) = context.saved_tensors, context.labels
        library, (for_a, for_b, *_) = Torch(gradient), context.needs_input_grad
        return (
            library.einsum(f"{in_c},{in_b}->{in_a}", gradient, b.conj()) if for_a else None,
            library.einsum(f"{in_a},{in_c}->{in_b}", a.conj(), gradient) if for_b else None,
            None,
            None,
        )
