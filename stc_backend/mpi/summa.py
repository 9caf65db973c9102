"""One step, `out = alpha * operands + beta * out`, by SUMMA.

Each rank keeps its block of the result. The operands come to it in panels of the summed labels,
and each panel's product is added in place while the next panel is on its way.

Everything is checked and allocated before the first message. A rank whose local product fails
later goes on passing panels, and all ranks raise at the end.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.blocks import accumulate
from .layout import Box, Coords, parts_touching, shape_of, slices_within
from .mesh import wait
from .messages import advancing, fetch, post_broadcast, sum_across
from .schedule import Operand, Schedule, schedule
from .tensor import DistributedTensor, receive


def summa(
    inputs: Sequence[str],
    output: str,
    tensors: Sequence[DistributedTensor],
    dtype: np.dtype,
    *,
    alpha: Any = 1,
    beta: Any = 0,
    out: DistributedTensor | None = None,
    local_product: Callable[..., object] = accumulate,
    panel_width: int | None = None,
) -> DistributedTensor:
    """Contract one or two tensors, whose axes have the labels `inputs`, computing in `dtype`."""
    mesh = tensors[0].mesh
    subscripts = f"{','.join(inputs)}->{output}"
    with mesh.together():
        operands = tuple(map(Operand, inputs, (tensor.layout for tensor in tensors)))
        plan = schedule(operands, output, None if out is None else out.layout, mesh.shape, dtype, panel_width)
        layout = plan.work.select(output)
        feeds = [Feed(tensor, labels, plan, out) for tensor, labels in zip(tensors, inputs, strict=True)]
        if out is not None and (out.layout, out.dtype) == (layout, dtype) and not plan.summed_directions:
            result, first_beta = out, beta
        else:
            block = np.empty(shape_of(layout.box(mesh.coords)), dtype)
            result, first_beta = DistributedTensor(block, layout, mesh), 0

    error = None
    with mesh.cores.limit():
        for index, panels in enumerate(_arrivals(feeds, len(plan.panels))):
            try:
                if error is None:
                    local_product(subscripts, panels, alpha, 1 if index else first_beta, result.local)
            except Exception as caught:
                error = caught
    with mesh.together():
        if error is not None:
            raise error

    if plan.summed_directions:
        sum_across(mesh.along[plan.summed_directions], result.local)
    if out is None or out is result:
        return result
    with mesh.together():
        block = result.local.astype(out.dtype, copy=False)
        if beta not in (0, 1):
            np.multiply(out.local, beta, out=out.local)
    receive(out, block, layout, add=beta != 0)
    return out


def _arrivals(feeds: list["Feed"], count: int) -> Iterator[list[np.ndarray]]:
    """The operands' panels in turn. The next ones are posted before the caller gets these."""

    def post(index: int) -> tuple[list[np.ndarray], list[MPI.Request]]:
        posted = [feed.post(index) for feed in feeds] if index < count else []
        return [panel for panel, _ in posted], [request for _, requests in posted for request in requests]

    coming, requests = post(0)
    for index in range(count):
        wait(requests)
        panels, (coming, requests) = coming, post(index + 1)
        with advancing(requests):
            yield panels


class Feed:
    """Brings one operand's panels to this rank.

    The ranks that need the same panel form a group: a mesh row or column. The panel is collected on
    one of them, which broadcasts it. In SUMMA's own layout that rank holds it already. In any other
    layout the collecting is the redistribution, so the operand is never copied whole.
    """

    def __init__(
        self, tensor: DistributedTensor, labels: str, plan: Schedule, out: DistributedTensor | None
    ) -> None:
        self.mesh, self.layout, self.labels, self.plan = tensor.mesh, tensor.layout, labels, plan
        overwritten = out is not None and np.may_share_memory(tensor.local, out.local)
        self.block = tensor.local.copy("K") if overwritten else tensor.local
        operand = Operand(labels, tensor.layout)
        self.directions = operand.broadcast_directions(plan.work)
        in_flight = 0 if operand.is_local(plan.work) else min(2, len(plan.panels))
        self.buffers = [
            np.empty(math.prod(plan.largest_panel(labels)), tensor.dtype) for _ in range(in_flight)
        ]

    def post(self, index: int) -> tuple[np.ndarray, list[MPI.Request]]:
        """Where panel `index` will be, once the requests have completed."""
        mesh, panel = self.mesh, self.plan.panels[index]
        box = self.plan.box(self.labels, mesh.coords, panel)
        if not self.buffers:
            return self.block[slices_within(box, self.layout.box(mesh.coords))], []

        shape = shape_of(box)
        buffer = self.buffers[index % 2][: math.prod(shape)].reshape(shape)
        wanted = {}
        for member in self._one_of_each_group():
            needed = self.plan.box(self.labels, member, panel)
            wanted[self._root(member, needed)] = needed
        fetch(mesh, self.block, self.layout, wanted, buffer)
        if not self.directions:
            return buffer, []
        root_rank = mesh.rank_at(self._root(mesh.coords, box), self.directions)
        return buffer, post_broadcast(mesh.along[self.directions], buffer, root_rank)

    def _one_of_each_group(self) -> Iterator[Coords]:
        return itertools.product(*(range(1 if d in self.directions else self.mesh.shape[d]) for d in (0, 1)))

    def _root(self, member: Coords, box: Box) -> Coords:
        """The rank in `member`'s group whose block lines up with the start of `box`."""
        root = list(member)
        for d, axis in enumerate(self.layout.split):
            if d in self.directions and axis is not None:
                root[d] = min(parts_touching(self.layout.cuts[d], box[axis]), default=0)
        return tuple(root)
