"""Tensors in 2-D blocks on a mesh of MPI processes.

Make them with `scatter`, `zeros` or `from_local`, and pass them to the usual functions. Every call
is collective: all ranks make it, with the same arguments.

Each file uses only those above it:

    layout       which rank holds which block
    schedule     how one step is divided into ranks and panels
    cores        each rank's share of its node
    mesh         the communicators, and raising on all ranks together
    messages     moving arrays of any size and layout
    tensor       the distributed tensor
    summa        one step
    operations   einsum and the other products
"""

from importlib.util import find_spec

if find_spec("mpi4py") is None:
    raise ModuleNotFoundError('stc_backend.mpi needs mpi4py: pip install "stc-backend[mpi]"', name="mpi4py")

from .mesh import Mesh
from .tensor import DistributedTensor, from_local, scatter, zeros

__all__ = ["DistributedTensor", "Mesh", "from_local", "scatter", "zeros"]
