"""einsum and the other products on distributed tensors: check on all ranks, then one SUMMA for each step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.blocks import Call, checked_call, explain_blocks
from ..core.explanation import Explanation
from ..core.subscripts import Expression, Shape, matmul_subscripts, tensordot_subscripts, vecdot_subscripts
from .layout import even_layout
from .mesh import Mesh
from .schedule import Operand, schedule
from .summa import summa
from .tensor import DistributedTensor, as_numbers, checksum, describe

# A function of the operands' shapes is called where its errors reach all ranks.
Subscripts = str | Callable[[Shape, Shape], str]


def einsum(
    subscripts: Subscripts, *operands: Any, out: Any = None, alpha: Any = 1, beta: Any = 0, **rules: Any
) -> DistributedTensor:
    tensors: list[Any]
    call, tensors = _agree(subscripts, operands, out, alpha=alpha, beta=beta, **rules)
    *links, last = call.links
    for link in links:
        step = link.expression
        tensors.append(summa(step.inputs, step.output, _take(tensors, link.inputs), call.dtype))

    step, inputs = last.expression, _take(tensors, last.inputs)
    if out is not None:
        return summa(step.inputs, step.output, inputs, call.dtype, alpha=alpha, beta=beta, out=out)
    labels = _memory_order(step, str(rules.get("order") or "K").upper())
    result = summa(step.inputs, labels, inputs, call.dtype, alpha=alpha)
    return result.transpose([labels.index(label) for label in step.output])


def contract(subscripts: str, a: Any, b: Any, alpha: Any, beta: Any, out: Any) -> DistributedTensor:
    return einsum(subscripts, a, b, out=out, alpha=alpha, beta=beta)


def tensordot(a: Any, b: Any, axes: Any) -> DistributedTensor:
    return einsum(partial(tensordot_subscripts, axes=axes), a, b)


def matmul(a: Any, b: Any, **rules: Any) -> DistributedTensor:
    return einsum(matmul_subscripts, a, b, **rules)


def vecdot(a: Any, b: Any, axis: int) -> DistributedTensor:
    try:
        if not isinstance(a, DistributedTensor):
            a = np.conj(a) if np.iscomplexobj(a) else a
        elif a.dtype.kind == "c":
            a = DistributedTensor(np.asarray(a.local.conj()), a.layout, a.mesh)
    except Exception as error:
        refuse((a, b), error)
    return einsum(partial(vecdot_subscripts, axis=axis), a, b)


def refuse(values: Sequence[Any], error: Exception) -> None:
    """Joins the other ranks' check of their call, so that they raise this error too."""
    if any(isinstance(x, DistributedTensor) for x in values):
        with _mesh_among(values).together():
            raise error


def transpose(a: DistributedTensor, axes: Any) -> DistributedTensor:
    return a.transpose(axes)


def explain(subscripts: str, *operands: Any, optimize: Any) -> Explanation:
    """For each step, one rank's product of the largest panels. Not collective."""
    mesh = _mesh_among(operands)
    tensors = [_on_mesh(operand, mesh) for operand in operands]
    call, layouts, reports = (
        checked_call(subscripts, tensors, optimize=optimize),
        [x.layout for x in tensors],
        [],
    )
    for numbers, step in call.links:
        inputs = tuple(map(Operand, step.inputs, (layouts[number] for number in numbers)))
        plan = schedule(inputs, step.output, None, mesh.shape, call.dtype)
        rows, columns = (plan.work.cut(direction)[0] or "nothing" for direction in (0, 1))
        division = f"mesh rows cut {rows} and columns cut {columns}; one of {len(plan.panels)} panels"
        with mesh.cores.limit():
            reports.append(
                explain_blocks(step, [*map(plan.largest_panel, step.inputs)], call.dtype, division)
            )
        layouts.append(plan.work.select(step.output))
    return Explanation(tuple(reports))


def _agree(
    subscripts: Subscripts, operands: Sequence[Any], out: Any, **rules: Any
) -> tuple[Call, list[DistributedTensor]]:
    """Check the call, and that all ranks make the same one."""
    mesh = _mesh_among((*operands, out))
    with mesh.together() as agreed:
        tensors = [_on_mesh(operand, mesh) for operand in operands]
        if out is not None:
            if not isinstance(out, DistributedTensor):
                raise TypeError(f"out must be a distributed tensor, not {type(out).__name__}")
            if not _on_mesh(out, mesh).local.flags.writeable:
                raise ValueError("out is read-only")
        text = subscripts if isinstance(subscripts, str) else subscripts(*(x.shape for x in tensors))
        call = checked_call(text, tensors, out, **rules)
        agreed.update(
            call="einsum", subscripts=str(call.expression), dtype=call.dtype, out=out and describe(out)
        )
        agreed.update({name: rules.get(name) for name in ("alpha", "beta", "order")})
        for number, (operand, tensor) in enumerate(zip(operands, tensors, strict=True)):
            agreed[f"shape of operand {number}"] = tensor.shape
            agreed[f"layout of operand {number}"] = describe(tensor)
            if operand is not tensor:
                agreed[f"checksum of operand {number}, which is not distributed"] = checksum(tensor.local)
    if len(tensors) > 2:  # a random path optimiser gives each rank another answer
        call = mesh.comm.bcast(call)
    return call, tensors


def _mesh_among(values: Sequence[Any]) -> Mesh:
    return next(x.mesh for x in values if isinstance(x, DistributedTensor))


def _on_mesh(operand: Any, mesh: Mesh) -> DistributedTensor:
    """A plain array counts as a tensor of which every rank holds a copy."""
    if not isinstance(operand, DistributedTensor):
        array = as_numbers(operand)
        return DistributedTensor(array, even_layout(array.shape, mesh.shape, (None, None)), mesh)
    if operand.mesh is not mesh:
        raise ValueError("the tensors are on different meshes: make them with one communicator or one Mesh")
    return operand


def _take(tensors: list[Any], numbers: Sequence[int]) -> list[DistributedTensor]:
    """Forget the operands of a step, so that an intermediate is freed once it has been read."""
    taken = [tensors[number] for number in numbers]
    for number in numbers:
        tensors[number] = None
    return taken


def _memory_order(step: Expression, order: str) -> str:
    """The result's labels, slowest first. Given the choice, its blocks are batches of matrices."""
    if order == "K":
        first, last = step.inputs[0], step.inputs[-1]
        return "".join(
            sorted(step.output, key=lambda x: (x not in first or x not in last, (first + last).index(x)))
        )
    return step.output[::-1] if order == "F" else step.output
