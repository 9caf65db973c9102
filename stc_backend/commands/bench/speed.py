"""The timed experiments. Each prints a table and a summary, and yields a row per case and contender."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from statistics import geometric_mean, median
from typing import Any

from .cases import Case
from .contenders import AUTO, VARIANTS
from .limits import Limits
from .report import Row, Table, lead_over_best
from .timing import Race

WORST_LISTED = 10


def _step_name(report: Any) -> str:
    if report.levels:
        return f"{report.algorithm}-{report.levels}"
    return "NumPy" if report.algorithm == "numpy" else str(report.route)


def _describe(steps: Sequence[Any]) -> str:
    runs = ((name, len(list(run))) for name, run in groupby(map(_step_name, steps)))
    return "; ".join(name if count == 1 else f"{name} x{count}" for name, count in runs)


def _rows(race: Race, limits: Limits | None = None) -> dict[str, Row]:
    case, flops = race.case, race.case.flops()
    floor, limit = limits.floor(case, race.bytes_moved) if limits else (None, None)
    rows = {}
    for name, entry in race.entries.items():
        predicted = sum(report.predicted_time for report in entry.steps)  # NaN if NumPy took one
        rows[name] = {
            "group": case.group,
            "case": case.name,
            "x": case.x,
            "contender": name,
            "rounds": len(entry.times),
            "seconds": entry.seconds,
            "gflops": flops / entry.seconds / 1e9,
            "model_gflops": flops / predicted / 1e9 if predicted > 0 else None,
            "stc_lead": race.entries[AUTO].lead_over(entry),
            "limit": limit,
            "share_of_limit": floor / entry.seconds if floor else None,
            "steps": _describe(entry.steps),
            "arguments": case.arguments(),
        }
    return rows


def _summarise(against: str, leads: dict[Case, float]) -> None:
    worst = min(leads, key=leads.__getitem__)
    mean = geometric_mean(leads.values())
    print(f"Against {against}: geometric mean {mean:.2f}, worst {leads[worst]:.2f} on {worst.name}.")


def against_peers(cases: Sequence[Case], peers: Sequence[str], rounds: int, budget: float) -> Iterator[Row]:
    """stc with default options: its ratio to each peer, its share of the limit and its steps."""
    limits = Limits()
    print(f"{limits}.\nUnder a peer: its time over stc's, so above 1 stc is ahead.\n")
    columns = ["case", "ms", "GFLOP/s", *peers, "best peer", "  of limit", "steps"]
    table = Table(columns, [case.name for case in cases])
    leads = {}
    for case in cases:
        race = Race(case, [*peers, AUTO], table.status)
        race.run(rounds, budget, rivals=peers)
        rows = _rows(race, limits)
        del race  # free the operands before the next ones are made
        ours, leads[case] = rows[AUTO], lead_over_best(rows[name] for name in peers)
        ratios = [f"{ratio:.2f}" for ratio in [*(rows[peer]["stc_lead"] for peer in peers), leads[case]]]
        share = f"{ours['share_of_limit']:.0%} {ours['limit']:4}"
        table.add([f"{ours['seconds'] * 1e3:.4g}", f"{ours['gflops']:.1f}", *ratios, share, ours["steps"]])
        yield from rows.values()
    print("\nAll results agree with NumPy's.")
    _summarise("the best peer", leads)
    if len(cases) > WORST_LISTED:
        print("The worst ratios, each with the command that runs it alone:")
        for case in sorted(leads, key=leads.__getitem__)[:WORST_LISTED]:
            print(f"  {leads[case]:.2f}  python -m stc bench expr {case.arguments()}")


def all_variants(cases: Sequence[Case], peers: Sequence[str], rounds: int, budget: float) -> Iterator[Row]:
    """The seven forced variants beside auto and the peers, and how well the model foretold them."""
    names = [*peers, *VARIANTS, AUTO]
    print("Effective GFLOP/s: the classical flop count over the time.\n")
    table = Table(["case", *names, "stc chose"], [case.name for case in cases])
    results = {}
    for case in cases:
        race = Race(case, names, table.status)
        race.run(rounds, budget)
        rows = results[case] = _rows(race)
        del race
        table.add([*(f"{rows[name]['gflops']:.1f}" for name in names), rows[AUTO]["steps"]])
        yield from rows.values()
    print("\nAll results agree with NumPy's. Speed of stc with default options:")
    groups = {"the best forced variant": list(VARIANTS), "classical": ["classical"]}
    for against, rivals in (groups | {peer: [peer] for peer in peers}).items():
        leads = {case: lead_over_best(rows[name] for name in rivals) for case, rows in results.items()}
        _summarise(against, leads)
    forced = [rows[name] for rows in results.values() for name in VARIANTS]
    if errors := [abs(row["gflops"] / row["model_gflops"] - 1) for row in forced if row["model_gflops"]]:
        print(f"The model's error in time: median {median(errors):.1%}, largest {max(errors):.1%}.")
