"""Reads a plan, and what became of its nodes, into reports."""

import math
from collections.abc import Iterator
from typing import Any

from .. import guard
from ..native import ALGORITHMS, ROUTES, SCHEMES, STRUCTURES, TYPE_NAMES
from ..settings import Settings
from ..step import CandidateReport, StepReport
from .forms import Form

FRUITLESS_SCAN = "; a scan for zero blocks found none that pay"
MIRRORED_WHOLE = "; the result is mirrored, to be exactly symmetric"


def _algorithm(variant: Any) -> str:
    """With no levels the product is classical, whichever way it is written back."""
    return ALGORITHMS[variant.variant] if variant.levels else "classical"


def _mechanism(variant: Any) -> str:
    """The route, and what else is at work."""
    route = ROUTES[variant.route]
    if route == "BLAS":
        return route
    extras = {
        "tiled": any(bundle.tile[0] for bundle in (variant.m, variant.n, variant.k)),
        "A in place": variant.unpacked_a,
        "B in place": variant.unpacked_b,
        "grouped": variant.group > 1,
        "batched": variant.batch_parts > 1 and route == "packed",
        "split k": variant.merge,
        SCHEMES[variant.scheme]: variant.scheme,
        "3 real products": variant.three_real,
        "paired": variant.paired,
    }
    return ", ".join([route, *(name for name, applies in extras.items() if applies)])


def _objection(choice: Any, outcome: Any, now: Settings) -> str:
    """What the guard has against the first variant."""
    if not outcome.scanned:
        return ""
    verdict = guard.judge(choice.variants, outcome)
    return "" if verdict.admits(choice.variants, now.accuracy) else verdict.objection(choice.variants)


def _reason(choice: Any, outcome: Any, objection: str, now: Settings) -> str:
    if outcome.handed_over:
        return f"NumPy's BLAS is faster than the {now.kernel} kernel, by the model"
    if outcome.short_of_memory:
        return "a faster variant's workspace could not be had"
    if outcome.structure:
        what = f"exact zeros split it into {outcome.blocks} blocks" if outcome.blocks else "it is all zeros"
        what += f" ({outcome.strassen_blocks} on Strassen)" * bool(outcome.strassen_blocks)
        what += " in one pass" * outcome.in_one_pass
        what = "its few non-zeros are multiplied one by one" if outcome.one_by_one else what
        what = "one triangle is mirrored" if STRUCTURES[outcome.structure] == "Gram" else what
        return f"{what}, which leaves {1 - outcome.skipped:.1%} of the work"
    if objection:
        lost_strassen = choice.variants.levels and not choice.variants[outcome.variant].levels
        kept_out = "Strassen" if lost_strassen else "a faster variant"
        return f"the guard kept {kept_out} out: {objection}"
    if now.algorithm != "auto":
        return f"forced by algorithm={now.algorithm!r}"
    if not choice.scans:
        return "fastest by the model" if choice.count > 1 else "too small or thin for Strassen"
    if not outcome.scanned:
        return "fastest by the model, for data that passes the guard"
    return f"fastest by the model, and the data passes the scan for {now.accuracy} accuracy"


def _report(
    node: Any, outcome: Any, cuts: list[Any], subscripts: str, form: Form, now: Settings
) -> StepReport:
    batch, m, n, k = node.choices.sizes
    choice = (node.choices.gram if STRUCTURES[outcome.structure] == "Gram" else node.choices)[0]
    variants = [choice.variants[number] for number in range(choice.count)]
    ran = choice.blas if outcome.handed_over else variants[outcome.variant]
    objection = _objection(choice, outcome, now)
    searched_in_vain = outcome.searched and STRUCTURES[outcome.structure] != "zero blocks"
    mirrored_whole = outcome.mirrored and STRUCTURES[outcome.structure] != "Gram"
    remarks = FRUITLESS_SCAN * searched_in_vain + MIRRORED_WHOLE * mirrored_whole
    variants = [choice.blas, *variants] if choice.blas else variants
    wholes = math.prod(cut.length / cut.piece for cut in cuts)  # a short last piece counts as part of one
    is_complex = TYPE_NAMES[ran.type[2]].startswith("complex")
    return StepReport(
        subscripts,
        _algorithm(ran),
        ran.levels,
        now.kernel,
        _mechanism(ran) + ", scaled" * bool(outcome.scaled and (ran.levels or ran.paired)),
        batch,
        m,
        n,
        k,
        flops=wholes * batch * m * n * k * (8.0 if is_complex else 2.0),
        threads=ran.threads,
        workspace=ran.workspace,
        predicted_time=wholes * ran.seconds,
        reason=_reason(choice, outcome, objection, now) + remarks,
        guarded=bool(objection),
        candidates=tuple(
            CandidateReport(_algorithm(v), v.levels, _mechanism(v), wholes * v.seconds) for v in variants
        ),
        slices=math.prod(-(-cut.length // cut.piece) for cut in cuts),
        sliced=", ".join(f"{form.labels[cut.label]}: {cut.piece} of {cut.length}" for cut in cuts),
        structure=STRUCTURES[outcome.structure],
        blocks=outcome.blocks if STRUCTURES[outcome.structure] == "zero blocks" else 1,
        work_left=1 - outcome.skipped,
        borrowed=outcome.borrowed,
    )


def of_steps(plan: Any, form: Form, now: Settings, outcomes: Any) -> Iterator[tuple[StepReport, float]]:
    """Each step's report and seconds. A copy counts towards the step that it serves."""
    cuts, seconds, steps = [], 0.0, form.steps()
    for number, outcome in enumerate(outcomes):
        node = plan.nodes[number]
        if node.loop:
            cuts = list(node.loop.cuts[0 : node.loop.cut_count])
        seconds += outcome.seconds
        is_last = number + 1 == plan.node_count
        if is_last and plan.is_buffered:
            node = plan.nodes[number - 1]
            report = _report(node, outcomes[number - 1], [], steps[node.link], form, now)
            yield report._replace(route=f"{report.route}, buffered"), seconds
        elif is_last or plan.nodes[number + 1].link != node.link:
            yield _report(node, outcome, cuts if node.advances else [], steps[node.link], form, now), seconds
            seconds = 0.0
