"""`numpy.einsum` and `numpy.tensordot` under `patch()`.

NumPy stays the judge of each call. It first runs the call in miniature, which shows whether it accepts
the arguments, and the type, dtype and layout that it would return. Only a call that passes, and that
the kernels compute, comes to stc. NumPy makes all others itself, so every error is its own and stc's
fallbacks cannot lead back here.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

import stc_backend

from .. import fallback, path, shortcut
from ..einsum import compute
from ..layout import Layout, dense, layout_of
from ..plan import CACHED_PLANS
from ..subscripts import Expression, parse, split_arguments, tensordot_subscripts
from .redirect import Function, Replacements

SMALL_WORK = 2**17  # multiplications; on fewer, there is too little to gain to repay a plan
_SCALARS = (int, float, complex, np.number)


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How stc gives the result that NumPy would."""

    subscripts: str
    layout: Layout
    is_scalar: bool
    optimize: Any

    def run(self, operands: Sequence[ndarray]) -> Any:
        pair = len(operands) == 2
        result = shortcut.attempt(self, *operands) if pair else None
        if result is None:
            name = self if pair else None
            result = compute(
                self.subscripts, operands, self.layout.dtype, self.layout, self.optimize, remember_as=name
            )
        return result[()] if self.is_scalar else result

    def fits(self, out: Any) -> bool:
        return (
            type(out) is ndarray
            and (out.shape, out.dtype) == (self.layout.shape, self.layout.dtype)
            and out.flags.writeable
            and not layout_of(out).overlaps_itself
        )


_recipes: dict[Hashable, _Recipe | None] = {}


def _recipe(key: Hashable, learn: Callable[..., _Recipe | None], *arguments: Any) -> _Recipe | None:
    """The recipe for a call, or None if the call stays with NumPy."""
    try:
        return _recipes[key]
    except KeyError:
        pass
    except TypeError:  # an argument that cannot be hashed
        return None
    try:
        with np.errstate(all="ignore"):
            recipe = learn(*arguments)
    except Exception:  # NumPy raises it again, in its own words
        recipe = None
    if len(_recipes) >= CACHED_PLANS:
        _recipes.clear()
    _recipes[key] = recipe
    return recipe


def _miniatures(expression: Expression, operands: Sequence[ndarray], in_steps: bool) -> Iterator[ndarray]:
    """Small slices. They keep the operands' strides, from which NumPy takes its layout."""
    if in_steps:  # NumPy sorts an intermediate's axes by length, so the lengths keep their order
        ranked = sorted({*expression.sizes.values(), 1})
        lengths = {label: ranked.index(n) + 1 for label, n in expression.sizes.items()}
    else:  # empty sums leave nothing to compute, even on many short axes
        lengths = {label: 2 * (label in expression.output) for label in expression.sizes}
    for term, x in zip(expression.inputs, operands, strict=True):
        index: Any = [slice(1 if n == 1 else lengths[label]) for label, n in zip(term, x.shape, strict=True)]
        yield x[*index, ...]


def _imitate(
    expression: Expression,
    operands: Sequence[ndarray],
    in_numpy: Function,
    optimize: Any = "auto",
    in_steps: bool = False,
) -> _Recipe | None:
    if math.prod(expression.sizes.values()) < SMALL_WORK or any(
        x.dtype.kind not in "biufc" for x in operands
    ):
        return None
    if fallback.reason(expression, np.dtype(float)):
        return None
    sample = in_numpy(*_miniatures(expression, operands, in_steps))
    if fallback.reason(expression, sample.dtype):
        return None
    fastest_first = sorted(range(sample.ndim), key=lambda axis: sample.strides[axis])
    layout = dense(expression.shape, sample.dtype, fastest_first)
    return _Recipe(str(expression), layout, not isinstance(sample, ndarray), optimize)


def _learn_einsum(
    original: Function, subscripts: str, operands: Sequence[ndarray], optimize: Any, kwargs: dict[str, Any]
) -> _Recipe | None:
    if kwargs.get("order", "K") not in ("K", "C", "F") or path.limits_memory(optimize):
        return None
    ours = path.normalise(optimize) if isinstance(optimize, list | tuple) else "auto"
    if optimize is not False:  # the path depends on the sizes, and the layout on the path
        optimize = np.einsum_path(subscripts, *operands, optimize=optimize)[0]
    expression = parse(subscripts, [x.shape for x in operands])
    in_numpy = functools.partial(original, subscripts, optimize=optimize, **kwargs)
    return _imitate(
        expression, operands, in_numpy, ours, in_steps=optimize is not False and len(operands) > 2
    )


def _learn_tensordot(original: Function, a: ndarray, b: ndarray, axes: Any) -> _Recipe | None:
    expression = parse(tensordot_subscripts(a.shape, b.shape, axes), [a.shape, b.shape])
    return _imitate(expression, (a, b), lambda a, b: original(a, b, axes))


def _traps_errors() -> bool:
    """Whether `np.errstate` asks for more than a warning, which only NumPy's own products can give."""
    return not {"ignore", "warn"}.issuperset(np.geterr().values())


def _try_einsum(
    original: Function, args: Sequence[Any], /, out: Any = None, optimize: Any = False, **kwargs: Any
) -> Any:
    """The result, or None if the call stays with NumPy."""
    subscripts, operands = args[0], args[1:]
    if type(subscripts) is not str:
        if not all(type(sublist) in (list, tuple) for sublist in args[1::2]):
            return None
        try:
            subscripts, operands = split_arguments(args)
        except (TypeError, ValueError):
            return None
    key = [subscripts, repr(optimize), *kwargs.items()]
    for x in operands:
        if type(x) is not ndarray:
            if not all(type(x) in (ndarray, np.memmap) or isinstance(x, _SCALARS) for x in operands):
                return None
            return _try_einsum(original, (subscripts, *map(np.asarray, operands)), out, optimize, **kwargs)
        key += x.shape, x.strides, x.dtype

    recipe = _recipe(tuple(key), _learn_einsum, original, subscripts, operands, optimize, kwargs)
    if recipe is None or (optimize is not False and _traps_errors()):
        return None
    if out is None:
        return recipe.run(operands)
    if not recipe.fits(out):
        return None
    return stc_backend.einsum(
        recipe.subscripts, *operands, out=out, dtype=out.dtype, casting="unsafe", optimize=recipe.optimize
    )


def _einsum(original: Function) -> Function:
    def einsum(*args: Any, **kwargs: Any) -> Any:
        most_work = 1
        for x in args:
            if isinstance(x, ndarray):
                most_work *= x.size
        if most_work >= SMALL_WORK:
            result = _try_einsum(original, args, **kwargs)
            if result is not None:
                return result
        return original(*args, **kwargs)

    return einsum


def _tensordot(original: Function) -> Function:
    def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
        plain = type(a) in (ndarray, np.memmap) and type(b) in (ndarray, np.memmap)
        # Looking at an iterator of axes would use it up.
        if plain and a.size * b.size >= SMALL_WORK and isinstance(axes, int | np.integer | tuple | list):
            a, b = np.asarray(a), np.asarray(b)
            key = repr(axes), a.shape, a.strides, a.dtype, b.shape, b.strides, b.dtype
            recipe = _recipe(key, _learn_tensordot, original, a, b, axes)
            if recipe is not None and not _traps_errors():
                return recipe.run((a, b))
        return original(a, b, axes)

    return tensordot


REPLACEMENTS: Replacements = {"einsum": _einsum, "tensordot": _tensordot}
