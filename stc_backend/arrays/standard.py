"""Arrays of the array API standard. Those in CPU memory cross to NumPy and back through DLPack.

`Library` has the public functions once, for every library. A subclass says which of its arrays may
cross, and how its own library computes on the others.
"""

import functools
import string
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device
from numpy.lib.array_utils import normalize_axis_tuple

from ..core import contraction, explanation, fallback
from ..core.explanation import Explanation
from ..core.layout import overlaps_itself
from ..core.subscripts import (
    matmul_subscripts,
    parse,
    summing_ellipsis,
    tensordot_subscripts,
    vecdot_subscripts,
)
from . import pairwise

DLPACK_CPU = 1


def in_letters(subscripts: str) -> str:
    """The same subscripts in ASCII, which is all that other libraries take."""
    if subscripts.isascii():
        return subscripts
    # Renaming in sorted order keeps the order of an implicit output.
    labels = sorted(set(subscripts) - set(",.-> "))
    if len(labels) > len(string.ascii_letters):
        raise ValueError(
            f"this step goes to the arrays' own library, which takes 52 labels, not {len(labels)}"
        )
    return subscripts.translate(dict(zip(map(ord, labels), sorted(string.ascii_letters), strict=False)))


def update(out: Any, product: Any, alpha: Any = 1, beta: Any = 0, casting: Any = "safe") -> Any:
    """`out = alpha * product + beta * out` in the arrays' own arithmetic; with no `out`, a new array."""
    result = product if alpha == 1 else product * alpha
    if out is None:
        return result
    if not hasattr(out, "shape"):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if tuple(out.shape) != tuple(result.shape):
        raise ValueError(f"out has shape {tuple(out.shape)}, but the result has shape {tuple(result.shape)}")
    result = result if beta == 0 else result + out * beta
    _check_cast(result.dtype, out.dtype, casting)
    out[...] = result
    return out


def _name(dtype: Any) -> str:
    """The name that NumPy and the standard share, such as "float32"."""
    try:
        return np.dtype(dtype).name
    except TypeError:
        return str(dtype).rpartition(".")[2]


def _check_cast(source: Any, target: Any, casting: Any) -> None:
    # The narrowest type that NumPy has for what it lacks, such as bfloat16.
    names = [name if name in np.sctypeDict else "float16" for name in map(_name, (source, target))]
    if not np.can_cast(names[0], names[1], casting):
        raise TypeError(f"cannot cast from {source} to {target} under the rule {casting!r}")


class Library:
    """Serves one call, on arrays of the same library and device as `example`."""

    sums_ellipsis = False  # whether its own einsum sums an ellipsis that the output leaves out

    def __init__(self, example: Any) -> None:
        self.example = example
        self.xp = self.namespace()

    def namespace(self) -> Any:
        return array_namespace(self.example)

    def owns(self, x: Any) -> bool:
        return hasattr(x, "__array_namespace__") and not isinstance(x, np.ndarray | np.generic)

    def serves(self, x: Any) -> bool:
        """Whether a NumPy view of `x` holds all there is to it."""
        default = self.xp.__array_namespace_info__().default_device()
        return hasattr(x, "__dlpack__") and device(x) == default and x.__dlpack_device__()[0] == DLPACK_CPU

    def view(self, x: Any) -> np.ndarray:
        return np.from_dlpack(x)

    def adopt(self, x: np.ndarray) -> Any:
        """A NumPy operand as an array of this library."""
        return self.xp.asarray(x, device=device(self.example))

    def on_stc(self, subscripts: str, operands: Sequence[Any], **kwargs: Any) -> Any:
        return self.adopt(np.asarray(contraction.einsum(subscripts, *map(self.view, operands), **kwargs)))

    def on_own_library(self, subscripts: str, operands: Sequence[Any]) -> Any:
        return pairwise.einsum(self.xp, subscripts, operands, functools.partial(pairwise.by_matmul, self.xp))

    def permuted(self, a: Any, order: tuple[int, ...]) -> Any:
        return self.xp.permute_dims(a, order)

    def target(self, out: Any, operands: Sequence[Any]) -> np.ndarray | None:
        """The memory of `out`, if stc may compute on these operands and write straight into it."""
        if not all(map(self.serves, operands)):
            return None
        if isinstance(out, np.ndarray):
            return out
        if not (self.owns(out) and self.serves(out)):
            return None
        view = self.view(out)
        return view if view.flags.writeable and not overlaps_itself(view) else None

    def written(self, out: Any) -> Any:
        """Called when stc has written into the `target` of `out`."""
        return out

    def _promoted(self, operands: Sequence[Any], dtype: Any = None, casting: Any = "safe") -> list[Any]:
        """The operands in this library, in the type that its rules give the result."""
        numbers = [x for x in operands if type(x) in (bool, int, float, complex)]
        arrays = [x if self.owns(x) else self.adopt(_native(np.asarray(x))) for x in operands]
        typed = [
            x for x, given in zip(arrays, operands, strict=True) if type(given) not in map(type, numbers)
        ]
        if dtype is not None:
            dtype = getattr(self.xp, _name(dtype))
            for x in typed:
                _check_cast(x.dtype, dtype, casting)
        elif numbers or any(x.dtype != arrays[0].dtype for x in arrays):
            dtype = self.xp.result_type(*(typed or arrays), *numbers)
        return [x if dtype is None or x.dtype == dtype else self.xp.astype(x, dtype) for x in arrays]

    def _spelt_out(self, subscripts: str, arrays: Sequence[Any]) -> str:
        summed = self.sums_ellipsis and "..." in subscripts
        return summing_ellipsis(subscripts, [_shape(x) for x in arrays]) if summed else subscripts

    def _einsum(self, subscripts: str, operands: Sequence[Any], **kwargs: Any) -> Any:
        if all(map(self.serves, operands)):
            return self.on_stc(subscripts, operands, **kwargs)
        return self.on_own_library(subscripts, operands)

    def einsum(
        self,
        subscripts: str,
        *operands: Any,
        out: Any = None,
        dtype: Any = None,
        casting: Any = "safe",
        **kwargs: Any,
    ) -> Any:
        arrays = self._promoted(operands, dtype, casting)
        subscripts = self._spelt_out(subscripts, arrays)
        if out is None:
            return self._einsum(subscripts, arrays, **kwargs)
        if (target := self.target(out, arrays)) is None:
            return update(out, self._einsum(subscripts, arrays, **kwargs), casting=casting)
        contraction.einsum(subscripts, *map(self.view, arrays), out=target, casting=casting, **kwargs)
        return self.written(out)

    def contract(self, subscripts: str, a: Any, b: Any, alpha: Any, beta: Any, out: Any) -> Any:
        arrays = self._promoted((a, b))
        subscripts = self._spelt_out(subscripts, arrays)
        if out is None or (target := self.target(out, arrays)) is None:
            return update(out, self._einsum(subscripts, arrays), alpha, beta)
        contraction.contract(subscripts, self.view(arrays[0]), self.view(arrays[1]), alpha, beta, target)
        return self.written(out)

    def tensordot(self, a: Any, b: Any, axes: Any) -> Any:
        a, b = self._promoted((a, b))
        return self._einsum(tensordot_subscripts(_shape(a), _shape(b), axes), (a, b))

    def matmul(self, a: Any, b: Any, **rules: Any) -> Any:
        if rules:
            return self.einsum(matmul_subscripts(np.shape(a), np.shape(b)), a, b, **rules)
        a, b = self._promoted((a, b))
        if not (self.serves(a) and self.serves(b)):
            return a @ b
        return self.on_stc(matmul_subscripts(_shape(a), _shape(b)), (a, b), order="C")

    def vecdot(self, a: Any, b: Any, axis: int) -> Any:
        a, b = self._promoted((a, b))
        conjugate = self.xp.conj(a) if _name(a.dtype).startswith("complex") else a
        return self._einsum(vecdot_subscripts(_shape(a), _shape(b), axis), (conjugate, b))

    def transpose(self, a: Any, axes: Any) -> Any:
        order = range(a.ndim)[::-1] if axes is None else normalize_axis_tuple(axes, a.ndim, "axes")
        if len(order) != a.ndim:
            raise ValueError(f"axes {axes} don't match an array with {a.ndim} axes")
        return self.permuted(a, tuple(order))

    def explain(self, subscripts: str, *operands: Any, optimize: Any) -> Any:
        arrays = self._promoted(operands)
        subscripts = self._spelt_out(subscripts, arrays)
        if all(map(self.serves, arrays)):
            return explanation.explain(subscripts, *map(self.view, arrays), optimize=optimize)
        why = "stc cannot serve these arrays, so their own library computes the whole"
        step = fallback.report(parse(subscripts, [_shape(x) for x in arrays]), why)
        return Explanation((step._replace(algorithm="library", kernel="library", route="library"),))


def _native(x: np.ndarray) -> np.ndarray:
    return x.astype(x.dtype.newbyteorder("="), copy=False)


def _shape(x: Any) -> tuple[int, ...]:
    return tuple(x.shape)
