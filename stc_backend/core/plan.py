"""The plan of a whole expression, which C makes and runs. It depends on layouts and settings alone."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from .. import guard, native, settings
from ..native import calls, machine
from ..settings import Forced, Settings
from ..step import StepReport, observers
from . import forms, layout, path, reports, slicing
from .forms import Form, Order
from .subscripts import Expression

Done = tuple[Any, int]  # the result, and its floating-point flags

calls.set_judge(lambda choice, outcome: guard.admitted(choice, outcome, settings.active().accuracy))


class Plan:
    __slots__ = ("form", "handle", "is_scalar", "settings")

    def __init__(self, handle: calls.Handle, form: Form, now: Settings) -> None:
        self.handle, self.form, self.settings = handle, form, now
        self.is_scalar = False  # for a caller whose result with no axes may be either a scalar or an array

    @property
    def described(self) -> Any:
        return calls.described(self.handle)

    @property
    def result_layout(self) -> tuple[list[int], list[int]]:
        """Its shape and strides."""
        plan = self.described
        return list(plan.shape[0 : plan.rank]), list(plan.strides[0 : plan.rank])

    def run(self, operands: calls.Arrays, out: Any, alpha: complex, beta: complex) -> Done | None:
        """The operands have the plan's layouts. See `calls.run`."""
        if not observers:
            return calls.run(self.handle, operands, out, alpha, beta, 0, False)
        outcomes, address = calls.new_outcomes(self.described.node_count)
        done = calls.run(self.handle, operands, out, alpha, beta, address, False)
        for report, seconds in (
            reports.of_steps(self.described, self.form, self.settings, outcomes) if done else ()
        ):
            for observer in observers:
                observer(report, seconds)
        return done

    def explain(self, operands: calls.Arrays | None) -> list[StepReport]:
        """Computes an intermediate only if the guard has to see it. With no operands, the first choices."""
        outcomes, address = calls.new_outcomes(self.described.node_count)
        if operands is not None:
            calls.run(self.handle, operands, None, 1, 0, address, True)
        return [report for report, _ in reports.of_steps(self.described, self.form, self.settings, outcomes)]


def _caches(now: Settings) -> tuple[int, int, int]:
    found = machine.describe(now.kernel)
    return (now.forced and now.forced.caches) or (found.l1, found.l2, found.l3)


@functools.lru_cache(64)
def _options(now: Settings) -> bytes:
    found, forced = machine.describe(now.kernel), (now.forced or Forced())._asdict()
    del forced["caches"]
    kernel = found.kernel
    traits = kernel.slow_moves, kernel.slow_streaming, kernel.few_streams, kernel.split_vectors
    threads = settings.usable_threads(now)
    return calls.pack_options(
        {
            "machine": (found.kernel.number, *_caches(now), *found.rates, *traits),
            "algorithm": native.ALGORITHMS.index(now.algorithm),
            "levels": now.levels or 0,
            "structure": now.structure == "auto",
            "threads": threads,
            "cpus": max(threads, now.cpus),
            "affinity": now.affinity,
            "wanted_growth": guard.WANTED_GROWTH if now.accuracy == "guarded" else 0,
            "forced": forced,
        }
    )


def of_form(
    form: Form, operands: calls.Arrays, out: Any = None, dtype: np.dtype | None = None
) -> Plan | None:
    """None if the arrays do not fit the form, or are empty. With no dtype, all need the kernels' types."""
    now, number = settings.active(), calls.PROMOTED if dtype is None else calls.TYPES[dtype]
    handle = calls.plan(form.words, calls.layouts(operands, out), number, _options(now))
    return handle and Plan(handle, form, now)


def of_words(words: bytes, operands: calls.Arrays, out: Any) -> Plan | None:
    return of_form(Form(words), operands, out)


def _tolerance(optimize: Any, method: Any) -> float:
    """Plain einsum makes no intermediates, and nor does a path's step of more than two operands."""
    in_one_go = isinstance(method, tuple) and any(len(positions) > 2 for positions in method)
    if optimize is False or in_one_go or path.limits_memory(optimize):
        return slicing.ALWAYS
    return slicing.IF_AFFORDABLE if optimize is None else slicing.IF_FASTER


def _for_slicing(term: str, array: ndarray, dtype: np.dtype) -> slicing.Operand:
    if array.size * dtype.itemsize <= slicing.PIECE_BYTES:  # too small to matter
        return slicing.Operand(term[::-1] if 1 not in array.shape else "", False)
    stored = [axis for axis in layout.fastest_first(array) if array.strides[axis] and array.shape[axis] > 1]
    labels = "".join(dict.fromkeys(term[axis] for axis in stored))
    return slicing.Operand(labels, array.dtype != dtype or not array.flags.aligned)


def of_expression(
    expression: Expression,
    operands: Sequence[ndarray],
    dtype: np.dtype,
    out: ndarray | None = None,
    order: Order = None,
    optimize: Any = True,
) -> Plan | None:
    """The expression is checked, and `optimize` is as the caller gave it."""
    method = path.normalise(optimize)
    links = path.links(expression, [x.shape for x in operands], method)
    inputs = [_for_slicing(term, x, dtype) for term, x in zip(expression.inputs, operands, strict=True)]
    *_, l3 = _caches(settings.active())
    links, loops = slicing.sliced(links, inputs, dtype.itemsize, _tolerance(optimize, method), l3)
    return of_form(
        forms.of_path(expression.inputs, [(x.inputs, x.expression.output) for x in links], loops, order),
        tuple(operands),
        out,
        dtype,
    )
