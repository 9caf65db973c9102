"""Watches the patched functions, for `--report` and `--check`."""

import math
import threading
from collections import Counter
from time import perf_counter
from typing import Any

import numpy as np

from ..step import StepReport, observers
from . import ledger, totals
from .ledger import MAX_KINDS, Kind, Total
from .redirect import Function, Target

SAMPLED_CALLS = (1, 4, 32, 256)  # of each kind


class _State(threading.local):
    in_original = False  # whose own calls of patched functions are part of its time
    unpatched = False  # a check wants the original as it runs without stc
    step_seconds = 0.0


_state = _State()
_calls: Counter[Kind] = Counter()


def _record(step: StepReport, seconds: float) -> None:
    _state.step_seconds += seconds
    totals.record_in(ledger.own, step, seconds)


observers.append(_record)


def _run_original(target: Target, why: str, original: Function, args: Any, kwargs: Any) -> Any:
    start, before, _state.in_original = perf_counter(), _state.step_seconds, True
    try:
        return original(*args, **kwargs)
    finally:
        _state.in_original = False
        seconds = perf_counter() - start - (_state.step_seconds - before)
        ledger.own.add(Kind("left", target.title, "", totals.call_site(), why), Total(1, seconds))


def _with_own_output(target: Target, args: Any, kwargs: Any) -> tuple[Any, Any]:
    """The same arguments, but for a copy of the one that the call writes to."""
    keyword, place = target.writes
    if isinstance(kwargs.get(keyword), np.ndarray):
        return args, kwargs | {keyword: kwargs[keyword].copy("K")}
    if place < len(args) and isinstance(args[place], np.ndarray):
        return (*args[:place], args[place].copy("K"), *args[place + 1 :]), kwargs
    return args, kwargs


def _difference(ours: Any, theirs: Any) -> float:
    ours, theirs = (np.asarray(x.detach() if hasattr(x, "detach") else x) for x in (ours, theirs))
    finite = np.isfinite(theirs)
    if ours.shape != theirs.shape or not np.array_equal(ours[~finite], theirs[~finite], equal_nan=True):
        return math.inf
    error, scale = (float(np.abs(x).max(initial=0)) for x in (ours[finite] - theirs[finite], theirs[finite]))
    return error / scale if error and scale and error == error else math.inf if error else 0.0


def _checked(target: Target, original: Function, args: Any, kwargs: Any) -> Any:
    sizes = " ".join(
        x if type(x) is str else "x".join(map(str, x.shape))
        for x in args
        if type(x) is str or hasattr(x, "shape")
    )
    kind = Kind("check", target.title, sizes, totals.call_site())
    if kind not in _calls and len(_calls) >= MAX_KINDS:
        return target.attempt(original, args, kwargs)
    _calls[kind] += 1
    if _calls[kind] not in SAMPLED_CALLS:
        return target.attempt(original, args, kwargs)
    their_args, their_kwargs = _with_own_output(target, args, kwargs)
    start = perf_counter()
    ours = target.attempt(original, args, kwargs)
    middle = perf_counter()
    if type(ours) is not str:
        _state.unpatched = True
        try:
            theirs = original(*their_args, **their_kwargs)
        finally:
            _state.unpatched = False
        their_seconds = perf_counter() - middle
        with np.errstate(all="ignore"):
            ledger.own.add(kind, Total(1, middle - start, their_seconds, _difference(ours, theirs)))
    return ours


def watched(target: Target, checks: bool) -> Target:
    def attempt(original: Function, args: Any, kwargs: Any) -> Any:
        if _state.unpatched:
            return "the original is running"
        result = (
            _checked(target, original, args, kwargs) if checks else target.attempt(original, args, kwargs)
        )
        if type(result) is not str or _state.in_original:
            return result
        if not isinstance(original, np.ufunc):
            return _run_original(target, result, original, args, kwargs)
        _state.unpatched = True  # or its loop would come back here
        try:
            return _run_original(target, result, original, args, kwargs)
        finally:
            _state.unpatched = False

    return target._replace(attempt=attempt, small=None, lasting=())
