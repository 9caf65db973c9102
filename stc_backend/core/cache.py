"""Keeps plans, so that a repeated call is one look-up and one C call."""

from collections.abc import Callable, Hashable
from typing import Any

from ..native import calls
from ..native.calls import Arrays, layouts
from ..settings import active, refreshed
from ..step import observers
from .plan import Done, Plan

CACHED_STEPS = 4096

# Takes a call, its operands and `out`. Raises for bad arguments, and returns None to decline the call.
Planner = Callable[[Any, Arrays, Any], Plan | None]

_plans: dict[Hashable, Plan | None] = {}
_steps = 0
_UNSEEN: Any = object()


def forget() -> None:
    global _steps
    _plans.clear()
    _steps = 0


def _keep(key: Hashable, plan: Plan | None) -> None:
    global _steps
    if _steps >= CACHED_STEPS:
        forget()
    _plans[key] = plan
    _steps += plan.form.link_count if plan else 1


def find(planner: Planner, call: Hashable, operands: Arrays, out: Any = None) -> Plan | None:
    """The plan for this call, made now if it is new. `call` holds all arguments but the arrays.

    None if the planner declines, or if an array is not exactly an `ndarray`.
    """
    arrays = layouts(operands, out)
    if arrays is None:
        return None
    key = planner, call, arrays, active()
    plan = _plans.get(key, _UNSEEN)
    if plan is _UNSEEN:
        _keep(key, plan := planner(call, operands, out))
    return plan


def run(
    planner: Planner, call: Hashable, operands: Arrays, out: Any = None, *scalars: complex
) -> Done | None:
    """Runs the plan that `find` gives. `scalars` are alpha and beta, if any.

    None, with nothing written, if there is no plan, or if `out` is read-only or overlaps an operand.
    """
    plan = find(planner, call, operands, out)
    if plan is None:
        return None
    if scalars or observers:
        done = plan.run(operands, out, *(scalars or (1, 0)))
    else:
        done = calls.run(plan.handle, operands, out)
    if done is None and refreshed() != plan.settings:  # the CPUs have changed
        return run(planner, call, operands, out, *scalars)
    return done
