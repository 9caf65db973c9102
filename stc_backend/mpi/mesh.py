"""The process mesh: its communicators, and the rule that an error on one rank is raised on all."""

import functools
import hashlib
import math
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from .cores import CoreShare
from .layout import Coords

MESSAGE_BYTES = 1 << 23  # arrays travel in pieces, which bounds the staging space and suits 32-bit counts

_ERROR_KINDS = (MemoryError, TypeError, ValueError, IndexError, FloatingPointError, OSError)


class Mesh:
    """The ranks of `comm` as a grid, filled row by row. Making one is collective.

    Functions that take a communicator make its mesh on first use, as near to square as possible.
    Pass them a `Mesh` instead to choose the shape.

    Attributes:
        shape: the numbers of rows and columns.
        coords: this rank's row and column.
    """

    def __init__(self, comm: MPI.Intracomm = MPI.COMM_WORLD, shape: tuple[int, int] | None = None) -> None:
        _check_started()
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(f"comm must be an MPI intracommunicator or a Mesh, not {comm!r}")
        self.comm = comm.Dup()  # our messages can never match the caller's receives
        self.rank, self.size = comm.rank, comm.size
        with self.together() as agreed:
            self.shape = tuple(map(operator.index, shape or MPI.Compute_dims(self.size, 2)))
            if len(self.shape) != 2 or min(self.shape) < 1 or math.prod(self.shape) != self.size:
                raise ValueError(f"{self.size} ranks do not make a 2-D mesh of shape {shape}")
            self.staging = np.empty((2, MESSAGE_BYTES), np.uint8)  # one piece out, one in
            agreed["mesh shape"] = self.shape
        self.coords = row, column = divmod(self.rank, self.shape[1])
        # The ranks that differ from this one only in the given directions.
        self.along = {(0,): self.comm.Split(column), (1,): self.comm.Split(row), (0, 1): self.comm}
        self.cores = CoreShare(self.comm)

    def __repr__(self) -> str:
        return f"Mesh(shape={self.shape}, coords={self.coords})"

    def rank_at(self, coords: Coords, directions: tuple[int, ...] = (0, 1)) -> int:
        """The rank at `coords` in the communicator along `directions`."""
        return coords[directions[0]] if len(directions) == 1 else coords[0] * self.shape[1] + coords[1]

    def all_coords(self) -> Iterator[Coords]:
        return np.ndindex(self.shape)

    def free(self) -> None:
        """Release the communicators. Collective; tensors on this mesh cannot be used afterwards."""
        for comm in self.along.values():
            comm.free()

    @contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """Run a block that does not communicate. If it raises on any rank, it raises on all.

        What the block puts in the yielded dictionary must be the same on all ranks.
        """
        agreed: dict[str, Any] = {}
        error = None
        try:
            yield agreed
        except Exception as caught:
            error = caught
        facts = {name: repr(value) for name, value in agreed.items()}
        digest = int.from_bytes(hashlib.blake2b(repr(facts).encode(), digest_size=7).digest())
        largest = np.array([error is not None, digest, -digest], np.int64)
        wait([self.comm.Iallreduce(MPI.IN_PLACE, largest, MPI.MAX)])
        if largest[0]:
            try:
                raise self._first_failure(error)
            finally:
                error = None  # a cycle through this frame would keep the failed call's arrays alive
        if largest[1] != -largest[2]:
            raise _disagreement(self.comm.allgather(facts))

    def _first_failure(self, error: Exception | None) -> Exception:
        kind = next((kind for kind in _ERROR_KINDS if isinstance(error, kind)), RuntimeError)
        reports = self.comm.allgather(None if error is None else (kind, str(error)))
        rank = next(rank for rank, report in enumerate(reports) if report)
        if error is not None and reports[self.rank] == reports[rank]:
            return error
        kind, message = reports[rank]
        return kind(f"on rank {rank}: {message}")


def _disagreement(facts: list[dict[str, str]]) -> ValueError:
    rank, other = next((rank, other) for rank, other in enumerate(facts) if other != facts[0])
    name = next(name for name in facts[0] | other if facts[0].get(name) != other.get(name))
    return ValueError(
        f"the ranks disagree on the {name}: "
        f"{facts[0].get(name)} on rank 0, but {other.get(name)} on rank {rank}"
    )


def wait(requests: list[MPI.Request]) -> None:
    """Like Waitall, which would spin on a core that a rank with work to do may need."""
    while not MPI.Request.Testall(requests):
        os.sched_yield()


@functools.cache
def _mesh_key() -> int:
    """Made at first use, as a program may import this before it starts MPI."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, mesh: mesh.free())


def _check_started() -> None:
    if not MPI.Is_initialized() or MPI.Is_finalized():  # any other call would abort the process
        raise RuntimeError("distributed tensors need MPI to be running: call MPI.Init() first")


def mesh_of(comm: MPI.Intracomm | Mesh) -> Mesh:
    """The communicator's default mesh, which lives as long as it does."""
    if isinstance(comm, Mesh):
        return comm
    _check_started()
    mesh = comm.Get_attr(_mesh_key()) if isinstance(comm, MPI.Intracomm) and comm else None
    if not isinstance(mesh, Mesh):
        mesh = Mesh(comm)
        comm.Set_attr(_mesh_key(), mesh)
    return mesh
