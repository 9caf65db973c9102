"""What MPI tensors and Dask arrays share: checking a call from shapes alone, and the product of blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import settings
from ..step import StepReport
from . import fallback, layout, path, plan
from .contraction import common_dtype, contract, einsum
from .subscripts import Expression, Shape, fresh_labels, parse


class Call(NamedTuple):
    expression: Expression
    dtype: np.dtype  # what all steps compute in
    links: list[path.Link]  # no label in them is broadcast


def checked_call(
    subscripts: str,
    operands: Sequence[Any],
    out: Any = None,
    dtype: Any = None,
    casting: Any = "safe",
    optimize: Any = None,
    order: Any = "K",
    alpha: Any = 1,
    beta: Any = 0,
) -> Call:
    """Applies the rules of `einsum` and `contract` to anything that has a shape and a dtype."""
    shapes = [x.shape for x in operands]
    expression = parse(subscripts, shapes)
    if str(order or "K").upper() not in ("C", "F", "A", "K"):
        raise ValueError(f"order must be one of 'C', 'F', 'A' or 'K', not {order!r}")
    if out is not None and out.shape != expression.shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {expression.shape}")
    given, written = [x.dtype for x in operands], [] if out is None else [out.dtype]
    scalars = [x for x, plain in ((alpha, 1), (beta, 0)) if x != plain]
    dtype = common_dtype([*given, *written, *scalars] if dtype is None else [np.dtype(dtype)])
    for source, target in [*((x, dtype) for x in given), *((dtype, x) for x in written)]:
        if not np.can_cast(source, target, casting):
            raise TypeError(f"cannot cast from {source} to {target} under the rule {casting!r}")

    links = []
    for link in path.links(expression, shapes, path.normalise(optimize)):
        step = _without_broadcasts(link.expression, [shapes[number] for number in link.inputs])
        links.append(link._replace(expression=step))
        shapes.append(step.shape)
    return Call(expression, dtype, links)


def _without_broadcasts(step: Expression, shapes: Sequence[Shape]) -> Expression:
    """Gives each broadcast axis a label of its own, so that a label has one length and one set of cuts."""
    fresh = fresh_labels(str(step))
    inputs = [
        "".join(x if length == step.sizes[x] else next(fresh) for x, length in zip(term, shape, strict=True))
        for term, shape in zip(step.inputs, shapes, strict=True)
    ]
    return parse(f"{','.join(inputs)}->{step.output}", shapes)


def accumulate(subscripts: str, blocks: Sequence[np.ndarray], alpha: Any, beta: Any, out: np.ndarray) -> None:
    """`contract` in out's dtype. For a single block, or for booleans, alpha is 1 and beta is 0 or 1."""
    blocks = [x if np.can_cast(x.dtype, out.dtype) else x.astype(out.dtype) for x in blocks]
    if len(blocks) == 2 and out.dtype != bool:
        contract(subscripts, blocks[0], blocks[1], alpha, beta, out)
    elif beta == 0:
        einsum(subscripts, *blocks, out=out)
    else:
        out += einsum(subscripts, *blocks, dtype=out.dtype)


def explain_blocks(step: Expression, shapes: Sequence[Shape], dtype: np.dtype, division: str) -> StepReport:
    """The report for one product of blocks of these shapes. `division` says how the step is divided."""
    local = parse(str(step), shapes)
    if why := fallback.reason(local, dtype):
        return fallback.report(local, f"{division}; {why}")
    settings.refreshed()
    found = plan.of_expression(local, [layout.placeholder(shape, dtype) for shape in shapes], dtype)
    report = found.explain(None)[-1] if found else fallback.report(local, "the blocks have too many axes")
    return report._replace(reason=f"{division}; {report.reason}")
