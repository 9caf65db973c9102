"""Dask arrays in, a lazy Dask array out.

Each step becomes one layer of the graph. A task multiplies a few pairs of blocks and adds their
products in place, and a tree adds the tasks' results. No task writes to an input, so Dask may run
any of them again after it has lost a worker.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import parse_bytes

from .. import settings
from ..core import contraction
from ..core.blocks import accumulate, checked_call, explain_blocks
from ..core.explanation import Explanation
from ..core.subscripts import (
    Expression,
    hashable_axes,
    matmul_subscripts,
    tensordot_subscripts,
    vecdot_subscripts,
)
from .libraries import local_library, owner

FAN_IN = 4  # the most products or partial sums that one task adds, and so needs in memory at once
FEWEST_TASKS = 16  # products share a task only while this many tasks remain to keep workers busy

Chunks = dict[str, tuple[int, ...]]  # for each label


def einsum(
    subscripts: str, *operands: Any, out: Any = None, alpha: Any = 1, beta: Any = 0, **rules: Any
) -> Any:
    arrays: list[Any] = list(map(_lazy, operands))
    if not isinstance(out, da.Array | np.ndarray | None):
        raise TypeError(f"out must be a Dask or NumPy array, not {type(out).__name__}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only")
    call = checked_call(subscripts, arrays, out, alpha=alpha, beta=beta, **rules)
    for link in call.links:
        inputs = [arrays[number] for number in link.inputs]
        arrays.append(_step(link.expression, inputs, call.dtype, alpha if link is call.links[-1] else 1))
    if out is None:
        return arrays[-1]
    result = (arrays[-1] if beta == 0 else arrays[-1] + beta * out).astype(out.dtype)
    if isinstance(out, np.ndarray):
        out[...] = result.compute()
        return out
    return da.core.handle_out(out, result)


def contract(subscripts: str, a: Any, b: Any, alpha: Any, beta: Any, out: Any) -> Any:
    return einsum(subscripts, a, b, out=out, alpha=alpha, beta=beta)


def tensordot(a: Any, b: Any, axes: Any) -> da.Array:
    a, b = _lazy(a), _lazy(b)
    subscripts = tensordot_subscripts(a.shape, b.shape, axes := hashable_axes(axes))
    return da.tensordot(a, b, axes) if _is_masked(a, b) else einsum(subscripts, a, b)


def matmul(a: Any, b: Any, **rules: Any) -> da.Array:
    a, b = _lazy(a), _lazy(b)
    subscripts = matmul_subscripts(a.shape, b.shape)
    if not _is_masked(a, b):
        return einsum(subscripts, a, b, **rules)
    if rules:
        raise TypeError("matmul takes no keywords with masked blocks, as Dask's own takes none")
    return da.matmul(a, b)


def vecdot(a: Any, b: Any, axis: int) -> da.Array:
    a, b = _lazy(a), _lazy(b)
    subscripts = vecdot_subscripts(a.shape, b.shape, axis)
    a = a.conj() if a.dtype.kind == "c" else a
    if _is_masked(a, b):
        return (da.moveaxis(a, axis, -1) * da.moveaxis(b, axis, -1)).sum(-1)
    return einsum(subscripts, a, b)


def transpose(a: da.Array, axes: Any) -> da.Array:
    return da.transpose(a, axes)


def explain(subscripts: str, *operands: Any, optimize: Any) -> Explanation:
    """For each step, the product of its largest blocks."""
    arrays = list(map(_lazy, operands))
    call, reports = checked_call(subscripts, arrays, optimize=optimize), []
    for numbers, step in call.links:
        inputs = [arrays[number] for number in numbers]
        chunks = _common_chunks(step, inputs, call.dtype)
        shapes = [tuple(max(chunks[label]) for label in term) for term in step.inputs]
        division = f"one of {math.prod(map(len, chunks.values()))} products of blocks"
        reports.append(explain_blocks(step, shapes, call.dtype, division))
        arrays.append(_step(step, inputs, call.dtype, 1))
    return Explanation(tuple(reports))


def _is_masked(*arrays: da.Array) -> bool:
    """Dask's products heed masks, each in its own way. Its einsum, like NumPy's, does not."""
    return any(isinstance(x._meta, np.ma.MaskedArray) for x in arrays)


def _lazy(operand: Any) -> da.Array:
    if isinstance(operand, np.ndarray):
        return da.from_array(operand, chunks=-1, asarray=False)  # it will take the other operands' chunks
    array = da.asanyarray(operand)
    if any(map(math.isnan, array.shape)):
        raise ValueError(
            f"an operand's shape {array.shape} is not known: call its compute_chunk_sizes() first"
        )
    return array


def _step(step: Expression, arrays: Sequence[da.Array], dtype: np.dtype, alpha: Any) -> da.Array:
    chunks = _common_chunks(step, arrays, dtype)
    arrays = [x.rechunk(tuple(map(chunks.get, term))) for x, term in zip(arrays, step.inputs, strict=True)]
    summed = [label for label in chunks if label not in step.output]
    options = settings.current()
    token = tokenize(str(step), dtype, alpha, tuple(options), *arrays)
    name, multiply = f"stc-{token}", partial(_multiply, str(step), dtype, alpha, options)

    def indices(labels: Sequence[str]) -> Iterator[tuple[int, ...]]:
        return itertools.product(*(range(len(chunks[label])) for label in labels))

    def blocks(index: tuple[int, ...]) -> list[tuple]:
        at = dict(zip((*step.output, *summed), index, strict=True))
        return [(x.name, *map(at.get, term)) for x, term in zip(arrays, step.inputs, strict=True)]

    graph: dict[Any, Any] = {}
    groups = _groups(list(indices(summed)), _products_per_task(arrays, chunks))
    for index in indices(step.output):
        tasks = [(multiply, *(key for rest in group for key in blocks(index + rest))) for group in groups]
        level = 0
        while len(tasks) > 1:
            keys = [(f"stc-part-{token}", level, *index, number) for number in range(len(tasks))]
            graph.update(zip(keys, tasks, strict=True))
            tasks, level = [(_add, *group) for group in _groups(keys, FAN_IN)], level + 1
        graph[(name, *index)] = tasks[0]

    kind = next((x._meta for x in arrays if not isinstance(x._meta, np.ndarray)), np.empty(0))
    layers = HighLevelGraph.from_collections(name, graph, dependencies=arrays)
    meta = meta_from_array(kind, ndim=len(step.output), dtype=dtype)
    return da.Array(layers, name, tuple(map(chunks.get, step.output)), meta=meta)


def _common_chunks(step: Expression, arrays: Sequence[da.Array], dtype: np.dtype) -> Chunks:
    """Cuts a label wherever an operand does, then further if the result's blocks would be outsize."""
    cuts: dict[str, set[int]] = {label: {0} for label in step.sizes}
    for array, term in zip(arrays, step.inputs, strict=True):
        for label, lengths in zip(term, array.chunks, strict=True):
            cuts[label].update(itertools.accumulate(lengths))
    chunks = {label: tuple(np.diff(sorted(cuts[label])).tolist()) or (0,) for label in cuts}

    limit = max(_chunk_limit() // dtype.itemsize, 1, *(math.prod(x.chunksize) for x in arrays))
    while math.prod(max(chunks[label]) for label in step.output) > limit:
        label = max(step.output, key=lambda label: max(chunks[label]))
        half = math.ceil(max(chunks[label]) / 2)
        halves = ((n,) if n <= half else (n - n // 2, n // 2) for n in chunks[label])
        chunks[label] = tuple(itertools.chain(*halves))
    return chunks


def _products_per_task(arrays: Sequence[da.Array], chunks: Chunks) -> int:
    inputs = sum(math.prod(x.chunksize) * x.dtype.itemsize for x in arrays)
    products = math.prod(map(len, chunks.values()))
    return max(1, min(FAN_IN, _chunk_limit() // max(1, inputs), products // FEWEST_TASKS))


def _chunk_limit() -> int:
    return parse_bytes(dask.config.get("array.chunk-size"))


def _groups(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _multiply(subscripts: str, dtype: np.dtype, alpha: Any, options: settings.Options, *blocks: Any) -> Any:
    """A task: the sum of the products of its blocks, which come pair after pair."""
    total = None
    with settings.options(**options._asdict()):
        for operands in _groups(blocks, subscripts.count(",") + 1):
            if all(type(x) is np.ndarray for x in (total, *operands)):
                accumulate(subscripts, operands, alpha, 1, total)  # type: ignore[arg-type]
            else:
                name, example = owner(operands)
                library = local_library(name, example) if name else contraction
                product = library.einsum(subscripts, *operands, dtype=dtype, casting="unsafe")
                if getattr(product, "dtype", dtype) != dtype:  # as in NumPy, a mere view ignores `dtype`
                    product = product.astype(dtype)
                product = product if alpha == 1 else product * alpha
                total = product if total is None else total + product
    return total


def _add(first: Any, *others: Any) -> Any:
    total = first + others[0] if others else first
    for other in others[1:]:
        total += other
    return total
