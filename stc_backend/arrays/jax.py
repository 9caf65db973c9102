"""JAX's arrays. Concrete ones on one CPU device run on stc; traced, sharded and sparse ones on JAX."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import contraction
from ..core.subscripts import parse
from .standard import Library, in_letters

DTYPES = tuple(map(np.dtype, "fdFD"))
ALIGNMENT = 64  # JAX copies a buffer that starts anywhere else, or is not in C order


def _is_sparse(x: Any) -> bool:
    return type(x).__module__.startswith("jax.experimental.sparse")


class Jax(Library):
    sums_ellipsis = True

    def namespace(self) -> Any:
        return jnp

    def owns(self, x: Any) -> bool:
        return isinstance(x, jax.Array) or _is_sparse(x)

    def serves(self, x: Any) -> bool:
        if isinstance(x, jax.core.Tracer) or _is_sparse(x) or x.dtype not in DTYPES:
            return False
        return [device.platform for device in x.devices()] == ["cpu"]

    def adopt(self, x: np.ndarray) -> Any:
        return jnp.asarray(x)

    def on_stc(self, subscripts: str, operands: Sequence[Any], **kwargs: Any) -> Any:
        views = [self.view(x) for x in operands]
        shape, dtype = parse(subscripts, [x.shape for x in views]).shape, views[0].dtype
        memory = np.empty(int(np.prod(shape)) * dtype.itemsize + ALIGNMENT, np.uint8)
        out = np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)
        contraction.einsum(subscripts, *views, out=out, **kwargs)
        # As in JAX, the result stays where an operand was placed on purpose, and is else free to move.
        placed = next((x.device for x in operands if x.committed), None)
        return jax.device_put(out, placed, may_alias=True)

    def on_own_library(self, subscripts: str, operands: Sequence[Any]) -> Any:
        def einsum(*arrays: Any) -> Any:
            return jnp.einsum(in_letters(subscripts), *arrays)

        if any(map(_is_sparse, operands)):
            from jax.experimental.sparse import sparsify

            return sparsify(einsum)(*operands)
        return einsum(*operands)

    def target(self, out: Any, operands: Sequence[Any]) -> np.ndarray | None:
        if self.owns(out):
            raise TypeError("a JAX array is immutable, so it cannot be out: use the returned array")
        return super().target(out, operands)

    def permuted(self, a: Any, order: tuple[int, ...]) -> Any:
        return a.transpose(order)
