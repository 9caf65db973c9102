"""Tensor contraction on fused Strassen kernels: a faster backend for einsum."""

from .einsum import contract, einsum
from .explain import explain
from .integrations import patch
from .products import matmul, tensordot, transpose, vecdot
from .settings import get_num_threads, options, set_num_threads, set_options

__version__ = "0.1.0"
__all__ = [
    "contract",
    "einsum",
    "explain",
    "get_num_threads",
    "matmul",
    "options",
    "patch",
    "set_num_threads",
    "set_options",
    "tensordot",
    "transpose",
    "vecdot",
]
