"""The distributed tensor, and the ways to make one and to get its values back."""

import itertools
import math
import operator
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from .layout import Layout, Split, checked_split, even_layout, shape_of, slices_within
from .mesh import Mesh, mesh_of
from .messages import Views, exchange, fetch


class DistributedTensor:
    """A tensor in blocks, one on each rank of a mesh. Made by `scatter`, `zeros` and `from_local`.

    Methods that move data are collective; the attributes are not.
    """

    def __init__(self, local: np.ndarray, layout: Layout, mesh: Mesh) -> None:
        self._local, self.layout, self.mesh = local, layout, mesh

    @property
    def local(self) -> np.ndarray:
        """This rank's block, to read or to write in place. It may be empty."""
        return self._local

    @local.setter
    def local(self, values: ArrayLike) -> None:
        if values is not self._local:  # it is, after `t.local += x`
            self._local[...] = values

    @property
    def slices(self) -> tuple[slice, ...]:
        """Where `local` lies in the whole tensor."""
        return tuple(slice(span.start, span.stop) for span in self.layout.box(self.mesh.coords))

    @property
    def split(self) -> Split:
        """The axes cut by mesh rows and by mesh columns. None: the ranks in that direction hold copies."""
        return self.layout.split

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.local.dtype

    def gather(self) -> np.ndarray | None:
        """The whole tensor on rank 0, and None on the others."""
        mesh, first = self.mesh, (0, 0)
        with mesh.together() as agreed:
            agreed.update(call="gather", tensor=describe(self))
            whole = np.empty(self.shape, self.dtype) if mesh.rank == 0 else None
        sends: Views = {first: self.local} if self.layout.serves(mesh.coords, first) else {}
        receives = {} if whole is None else _blocks(whole, self.layout, mesh)
        exchange(mesh, sends, {at: view for at, view in receives.items() if self.layout.serves(at, first)})
        return whole

    def redistribute(self, split: Split | None = None) -> "DistributedTensor":
        """A copy in even blocks along the axes `split`."""
        moved = zeros(self.shape, self.mesh, dtype=self.dtype, split=split)
        moved[...] = self
        return moved

    def transpose(self, axes: Sequence[int] | None = None) -> "DistributedTensor":
        """A view with its axes permuted. No data moves."""
        axes = range(self.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, self.ndim, "axes")
        return DistributedTensor(self.local.transpose(axes), self.layout.take(axes), self.mesh)

    def __setitem__(self, index: Any, source: "DistributedTensor") -> None:
        """Only `tensor[:] = other`, which is how opt_einsum fills `out`."""
        with self.mesh.together() as agreed:
            if not (index is ... or (isinstance(index, slice) and index == slice(None))):
                raise IndexError(
                    "a distributed tensor is assigned whole, as t[:] = other; or write to t.local"
                )
            if not isinstance(source, DistributedTensor) or source.mesh is not self.mesh:
                raise TypeError("only a distributed tensor on the same mesh can be assigned to another")
            if source.shape != self.shape:
                raise ValueError(f"cannot assign shape {source.shape} to shape {self.shape}")
            if not self.local.flags.writeable:
                raise ValueError("assignment destination is read-only")
            agreed.update(call="assignment", tensors=(describe(self), describe(source)))
            overlapping = np.may_share_memory(self.local, source.local)
            block = source.local.astype(self.dtype, casting="same_kind", copy=overlapping)
        receive(self, block, source.layout)

    def item(self) -> Any:
        """The value of a tensor with no axes, which every rank holds."""
        if self.ndim:
            raise TypeError(f"a distributed tensor of shape {self.shape} is not a scalar")
        return self.local.item()

    def __float__(self) -> float:
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        raise TypeError("a distributed tensor is not a NumPy array: use .gather() or .local")

    def __repr__(self) -> str:
        return f"DistributedTensor(shape={self.shape}, dtype={self.dtype}, split={self.split}, {self.mesh})"


def scatter(
    array: ArrayLike | None, comm: MPI.Intracomm | Mesh = MPI.COMM_WORLD, *, split: Split | None = None
) -> DistributedTensor:
    """Distribute a copy of rank 0's `array`. The other ranks pass None.

    `split` names the axes that mesh rows and mesh columns cut: by default the two longest.
    """
    mesh, whole = mesh_of(comm), None
    with mesh.together() as agreed:
        agreed["call"] = "scatter"
        if mesh.rank == 0:
            if array is None:
                raise ValueError("rank 0 must pass the array to scatter, not None")
            whole = as_numbers(array)
    shape, dtype = mesh.comm.bcast(None if whole is None else (whole.shape, whole.dtype))
    with mesh.together():
        if array is not None and np.shape(array) != shape:
            raise ValueError(f"scatter got shape {np.shape(array)} where rank 0 has {shape}: pass None")
    tensor = zeros(shape, mesh, dtype=dtype, split=split)
    exchange(mesh, {} if whole is None else _blocks(whole, tensor.layout, mesh), {(0, 0): tensor.local})
    return tensor


def zeros(
    shape: int | Sequence[int],
    comm: MPI.Intracomm | Mesh = MPI.COMM_WORLD,
    *,
    dtype: DTypeLike = float,
    split: Split | None = None,
) -> DistributedTensor:
    """A tensor of zeros. Each rank can then fill `.local` with the entries that `.slices` names."""
    mesh = mesh_of(comm)
    with mesh.together() as agreed:
        lengths = tuple(map(operator.index, np.atleast_1d(shape)))
        if min(lengths, default=0) < 0:
            raise ValueError(f"shape {lengths} has a negative length")
        layout = even_layout(lengths, mesh.shape, split)
        tensor = DistributedTensor(
            as_numbers(np.zeros(shape_of(layout.box(mesh.coords)), dtype)), layout, mesh
        )
        agreed.update(call="zeros", shape=lengths, split=layout.split, dtype=tensor.dtype)
    return tensor


def from_local(
    block: ArrayLike, comm: MPI.Intracomm | Mesh = MPI.COMM_WORLD, *, split: Split | None = None
) -> DistributedTensor:
    """Join the ranks' blocks, without a copy, as `numpy.block` would join them in the mesh's order.

    Mesh rows follow each other along axis `split[0]` and mesh columns along axis `split[1]`: by
    default the first two. Blocks may differ in size as long as they tile. In a direction whose axis
    is None they must be equal.
    """
    mesh = mesh_of(comm)
    with mesh.together() as agreed:
        local = as_numbers(block)
        split = (*range(local.ndim), None, None)[:2] if split is None else split
        split = checked_split(split, local.ndim, mesh.shape)
        agreed.update(
            {"call": "from_local", "number of axes": local.ndim, "dtype": local.dtype, "split": split}
        )
        copied = [d for d in (0, 1) if split[d] is None and mesh.shape[d] > 1]
        summary = local.shape, checksum(local) if copied else 0
    # From here on every rank knows the same, so all raise or none does.
    shapes, checksums = zip(*mesh.comm.allgather(summary), strict=True)
    layout = _tiling(shapes, split, mesh)
    for rank, coords in enumerate(mesh.all_coords()):
        if shapes[rank] != (fitting := shape_of(layout.box(coords))):
            raise ValueError(f"rank {rank} has a block of shape {shapes[rank]} where {fitting} would tile")
        original = mesh.rank_at(tuple(0 if d in copied else coords[d] for d in (0, 1)))
        if checksums[rank] != checksums[original]:
            raise ValueError(
                f"ranks {original} and {rank} must hold copies with split={split} on a mesh of shape "
                f"{mesh.shape}, but their blocks differ"
            )
    return DistributedTensor(local, layout, mesh)


def _tiling(shapes: Sequence[tuple[int, ...]], split: Split, mesh: Mesh) -> Layout:
    """The layout that the blocks of the first mesh column and the first mesh row imply."""
    shape, cuts = list(shapes[0]), []
    for axis, line in zip(split, (shapes[:: mesh.shape[1]], shapes[: mesh.shape[1]]), strict=True):
        cuts.append(() if axis is None else (0, *itertools.accumulate(block[axis] for block in line)))
        if axis is not None:
            shape[axis] = cuts[-1][-1]
    return Layout(tuple(shape), split, tuple(cuts))


def receive(tensor: DistributedTensor, block: np.ndarray, layout: Layout, add: bool = False) -> None:
    """Give `tensor` the values of one with its shape and dtype, whose local part in `layout` is `block`."""
    wanted = {coords: tensor.layout.box(coords) for coords in tensor.mesh.all_coords()}
    fetch(tensor.mesh, block, layout, wanted, tensor.local, add)


def describe(tensor: DistributedTensor) -> tuple[Layout, str]:
    """What all ranks know alike, and compare to be sure that they mean the same tensor."""
    return tensor.layout, tensor.dtype.name


def as_numbers(values: ArrayLike) -> np.ndarray:
    """An array whose bytes mean the same on another rank."""
    if isinstance(values, np.ma.MaskedArray):
        raise TypeError("a distributed tensor has no mask: pass array.filled(...)")
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"a distributed tensor holds numbers, not dtype {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def checksum(array: np.ndarray) -> int:
    """Of the values alone: a long double has padding, which may hold anything."""
    flat = np.ravel(array)
    if flat.dtype.char not in "gG":
        return zlib.crc32(flat.data)
    with np.errstate(all="ignore"):
        fraction, exponent = np.frexp(flat.view(np.longdouble))
        high = fraction.astype(float)
        parts = exponent, high, np.where(np.isfinite(high), fraction - high, 0).astype(float)
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


def _blocks(whole: np.ndarray, layout: Layout, mesh: Mesh) -> Views:
    everything = tuple(map(range, whole.shape))
    return {coords: whole[slices_within(layout.box(coords), everything)] for coords in mesh.all_coords()}
