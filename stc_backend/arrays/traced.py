"""The public functions while `torch.compile` traces them: torch's own operations, and no more."""

from typing import Any

import torch


def _promoted(operands: Any, dtype: Any = None) -> list[Any]:
    tensors = [torch.as_tensor(x) for x in operands]
    if dtype is None:
        dtype = tensors[0].dtype
        for x in tensors[1:]:
            dtype = torch.promote_types(dtype, x.dtype)
    return [x.to(dtype) for x in tensors]


def _into(out: Any, result: Any) -> Any:
    return result if out is None else out.copy_(result)


def einsum(subscripts: str, *operands: Any, out: Any = None, dtype: Any = None, **rules: Any) -> Any:
    return _into(out, torch.einsum(subscripts, *_promoted(operands, dtype)))


def contract(subscripts: str, a: Any, b: Any, alpha: Any, beta: Any, out: Any) -> Any:
    product = einsum(subscripts, a, b) * alpha
    return _into(out, product if beta == 0 else product + beta * out)


def tensordot(a: Any, b: Any, axes: Any) -> Any:
    a, b = _promoted((a, b))
    dims = axes if isinstance(axes, int) else [[x] if isinstance(x, int) else list(x) for x in axes]
    return torch.tensordot(a, b, dims)  # type: ignore[arg-type]


def matmul(a: Any, b: Any, out: Any = None, dtype: Any = None, **rules: Any) -> Any:
    a, b = _promoted((a, b), dtype)
    return _into(out, a @ b)


def vecdot(a: Any, b: Any, axis: int) -> Any:
    a, b = _promoted((a, b))
    return (a.conj().movedim(axis, -1) * b.movedim(axis, -1)).sum(-1)


def transpose(a: Any, axes: Any) -> Any:
    return a.permute(tuple(range(a.ndim))[::-1] if axes is None else tuple(axes))
