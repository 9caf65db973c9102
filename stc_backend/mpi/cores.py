"""Each rank's share of its node's cores, so that the ranks' threads together do not outnumber them."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .. import settings
from ..native import cpus

# Where launchers say how many ranks they put on this node.
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def fair_share(mine: set[int], everyones: Sequence[set[int]], quota: float) -> int:
    """Each CPU is divided among the ranks that may run on it, and a quota among them all."""
    users = Counter(cpu for allowed in everyones for cpu in allowed)
    return max(1, math.floor(min(sum(Fraction(1, users[cpu]) for cpu in mine), quota / len(everyones))))


class CoreShare:
    """Making one is collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        machine = set(range(os.cpu_count() or 1))
        mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else machine
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        everyones = node.allgather(mine)
        node.Free()
        # Ranks outside `comm` cannot be asked. If the launcher did not bind those in it, it bound none.
        if all(allowed == mine for allowed in everyones) and (len(everyones) > 1 or mine == machine):
            launched = max(int(os.environ.get(name, 0)) for name in _RANKS_ON_NODE)
            everyones += [mine] * (launched - len(everyones))
        usable = cpus.available()  # fewer than `mine` under a quota, which the node's ranks share
        self.threads = fair_share(mine, everyones, usable if usable < len(mine) else math.inf)
        self._blas = ThreadpoolController().select(user_api="blas")

    @contextmanager
    def limit(self) -> Iterator[None]:
        """Hold stc, and BLAS for steps that go to NumPy, to this share. A lower setting stays."""
        threads = min(self.threads, settings.get_num_threads())
        blas_threads = min([threads, *(library.num_threads for library in self._blas.lib_controllers)])
        with settings.override(threads=threads), self._blas.limit(limits=blas_threads):
            yield
