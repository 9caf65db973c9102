"""The tables of `--report` and `--check`."""

from collections.abc import Sequence

from .ledger import Kind, Total, merged

SHOWN_ROWS = 15

Totals = dict[Kind, Total]


def _costliest(totals: Totals, section: str) -> list[tuple[Kind, Total]]:
    return sorted(
        ((k, t) for k, t in totals.items() if k.section == section), key=lambda item: -item[1].seconds
    )


def _table(headings: Sequence[str], alignments: str, rows: Sequence[Sequence[str]]) -> list[str]:
    shown = [headings, *rows[:SHOWN_ROWS]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(map("{:{}{}}".format, row, alignments, widths)).rstrip() for row in shown]
    return lines + [f"... and {len(rows) - SHOWN_ROWS} cheaper kinds"] * (len(rows) > SHOWN_ROWS)


def of_steps(totals: Totals) -> str:
    steps = _costliest(totals, "step")
    if not steps:
        return "stc: no contractions ran on stc (small and integer calls stay with NumPy)"
    rows = []
    for kind, total in steps:
        figures = (
            f"{total.calls:.0f}",
            f"{total.seconds:.3f}",
            f"{total.amount / max(total.seconds, 1e-9) / 1e9:.1f}",
        )
        guard = f"kept {'a faster variant' if kind.strassen else 'Strassen'} out" if kind.guarded else ""
        left = f"{total.extra / (total.amount or 1):.0%}"
        rows.append((kind.name, kind.sizes, *figures, left, kind.note, kind.site, guard))
    headings = (
        "contraction",
        "batch x m x n x k",
        "calls",
        "time/s",
        "GFLOP/s",
        "work",
        "algorithm",
        "where",
        "guard",
    )
    flops = sum(total.amount for _, total in steps) or 1
    strassen = sum(total.amount for kind, total in steps if kind.strassen)
    guarded = sum(total.amount for kind, total in steps if kind.guarded and not kind.strassen)
    closing = (
        f"stc: {sum(total.calls for _, total in steps):.0f} contractions in "
        f"{sum(total.seconds for _, total in steps):.3f} s; {strassen / flops:.0%} of their flops "
        f"took Strassen, and the guard kept it out of {guarded / flops:.0%}; "
        f"zero blocks and symmetry left {sum(total.extra for _, total in steps) / flops:.0%} of the work"
    )
    return "\n".join([*_table(headings, "<<>>>><<<", rows), closing])


def _of_calls_left(totals: Totals) -> str:
    rows = [
        (k.name, f"{t.calls:.0f}", f"{t.seconds:.3f}", k.site, k.note) for k, t in _costliest(totals, "left")
    ]
    return (
        "\n".join(_table(("left with the original", "calls", "time/s", "where", "why"), "<>><<", rows))
        if rows
        else ""
    )


def _of_checks(totals: Totals) -> str:
    checks = _costliest(totals, "check")
    if not checks:
        return "check: no call ran on stc, so there is nothing to compare"
    rows = [
        (k.name, k.sizes, f"{t.calls:.0f}", f"{t.amount / t.seconds:.2f}", f"{t.extra:.1e}", k.site)
        for k, t in checks
    ]
    headings = "checked", "arguments", "samples", "speed-up", "difference", "where"
    gain = sum(t.amount for _, t in checks) / sum(t.seconds for _, t in checks)
    closing = (
        f"check: a speed-up of {gain:.2f} over all samples; "
        f"the largest difference is {max(t.extra for _, t in checks):.1e} of its result's largest entry"
    )
    return "\n".join([*_table(headings, "<<>>><", rows), closing])


def of_run(processes: Sequence[Totals], wall_seconds: float, modes: Sequence[str]) -> str:
    totals, parts = merged(processes), []
    if "report" in modes:
        ours, left = (sum(t.seconds for _, t in _costliest(totals, section)) for section in ("step", "left"))
        share = (
            f"wall time: {wall_seconds:.2f} s, with {ours / wall_seconds:.0%} in contractions on stc "
            f"and {left / wall_seconds:.0%} in calls left with the original"
        )
        share += f", summed over {len(processes)} processes" * (len(processes) > 1)
        parts += [of_steps(totals), _of_calls_left(totals), share]
    if "check" in modes:
        parts.append(_of_checks(totals))
    return "\n\n".join(filter(None, parts))
