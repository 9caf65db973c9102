"""`torch.einsum` and `torch.tensordot` under `patch()`, for plain CPU tensors, with their gradients."""

import math
from typing import Any

import torch

from ..arrays.torch import Torch
from ..core.subscripts import parse, tensordot_subscripts
from ..native.calls import Arrays
from .redirect import NOT_PLAIN, NOT_UNDERSTOOD, TOO_SMALL, Function, Target

SMALL_WORK = 2**20  # multiplications; on fewer, the way to NumPy and back costs more than stc gains


def _why_not(tensors: Arrays) -> str:
    if len(tensors) < 2 or not all(type(x) in (torch.Tensor, torch.nn.Parameter) for x in tensors):
        return NOT_PLAIN
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or any(x.is_nested for x in tensors):
        return NOT_PLAIN
    if math.prod([x.numel() for x in tensors]) < SMALL_WORK:
        return TOO_SMALL
    library = Torch(tensors[0])
    return "" if all(x.dtype == tensors[0].dtype and library.serves(x) for x in tensors) else NOT_PLAIN


def _like_torch(original: Function, text: str, tensors: Arrays, *arguments: Any) -> Any:
    """Programs call `.view` on the result, so it has the strides that torch gives it on the meta device."""
    expression = parse(text, [tuple(x.shape) for x in tensors])
    if math.prod(expression.sizes.values()) < SMALL_WORK:
        return TOO_SMALL
    key = original, text, *((x.shape, x.stride()) for x in tensors)
    if (order := _orders.get(key)) is None:
        if len(_orders) > 1024:
            _orders.clear()
        shells = [torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta") for x in tensors]
        sample = original(*shells, *arguments) if arguments else original(text, *shells)
        order = _orders[key] = sorted(range(sample.ndim), key=lambda axis: -sample.stride(axis))
    labels = "".join(expression.output[axis] for axis in order)
    result = Torch(tensors[0]).on_stc(
        str(expression._replace(output=labels)), tensors, order="C", optimize=True
    )
    return result if labels == expression.output else result.permute([*map(labels.index, expression.output)])


_orders: dict[Any, list[int]] = {}


def _einsum(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if kwargs or len(args) < 2 or type(args[0]) is not str:
        return NOT_UNDERSTOOD
    tensors = tuple(args[1]) if len(args) == 2 and type(args[1]) in (list, tuple) else args[1:]
    try:
        return _why_not(tensors) or _like_torch(original, args[0], tensors)
    except (ValueError, RuntimeError):
        return NOT_UNDERSTOOD


def _tensordot(original: Function, args: Arrays, kwargs: dict[str, Any]) -> Any:
    if len(args) + len(kwargs) > 3 or len(args) < 2 or kwargs.keys() - {"dims"}:
        return NOT_UNDERSTOOD
    tensors, dims = args[:2], args[2] if args[2:] else kwargs.get("dims", 2)
    if why := _why_not(tensors):
        return why
    listed = type(dims) in (list, tuple) and all(type(axes) in (list, tuple) for axes in dims)
    if not (
        dims >= 0 if type(dims) is int else listed and all(type(x) is int for axes in dims for x in axes)
    ):
        return NOT_UNDERSTOOD
    try:
        text = tensordot_subscripts(tuple(args[0].shape), tuple(args[1].shape), dims)
        return _like_torch(original, text, tensors, dims)
    except (ValueError, RuntimeError):
        return NOT_UNDERSTOOD


_KNOWN = (2, 4), (2, 14)
TARGETS = [Target("torch", "einsum", _einsum, _KNOWN), Target("torch", "tensordot", _tensordot, _KNOWN)]
