"""Plots, drawn from the rows of an experiment's CSV file. They need matplotlib."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from .contenders import AUTO, NUMPY, PEERS
from .report import Row, lead_over_best

COLOURS = {
    AUTO: "black",
    "classical": "#7f7f7f",
    "abc-1": "#6baed6",
    "abc-2": "#08519c",
    "ab-1": "#fd8d3c",
    "ab-2": "#cb181d",
    "naive-1": "#74c476",
    "naive-2": "#006d2c",
    NUMPY: "#9467bd",
    "np.einsum": "#e377c2",
    "pytblis": "#8c564b",
    "torch": "#bcbd22",
}
PEER_MARKERS = dict(zip(PEERS, "x+12", strict=True))
DOT_SIZES = {"abc": 8, "ab": 5.5, "naive": 3, "classical": 5}  # nested, so that equal values all show
X_LABELS = {
    "square": "m = n = k",
    "rank-k": "k",
    "fixed-k": "m = n, at k = 1024",
    "ladder": "ratio of a to i",
}


def _split(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    parts: dict[str, list[Row]] = {}
    for row in rows:
        parts.setdefault(row.get(column, ""), []).append(row)
    return parts


def _numbers(rows: Sequence[Row], column: str) -> list[float]:
    return [float(row[column] or "nan") for row in rows]


def _threads(count: str) -> str:
    return "1 thread" if count == "1" else f"{count} threads"


def _panels(figure: Figure, rows: Sequence[Row]) -> Iterator[tuple[Any, str, dict[str, list[Row]]]]:
    """A line of panels for each thread count, one for each group. Yields axes, group and series."""
    counts, groups = _split(rows, "threads"), list(_split(rows, "group"))
    figure.set_size_inches(max(7.5, 3.6 * len(groups) + 1.5), 3.4 * len(counts) + 0.5)
    grid = figure.subplots(len(counts), len(groups), squeeze=False)
    for line, (count, part) in zip(grid, counts.items(), strict=True):
        for group, panel in _split(part, "group").items():
            axes = line[groups.index(group)]
            axes.set_title(f"{group}, {_threads(count)}")
            axes.grid(alpha=0.3)
            yield axes, group, _split(sorted(panel, key=lambda row: float(row["x"])), "contender")


def _style(name: str) -> dict[str, Any]:
    style = {"color": COLOURS[name], "label": name, "marker": "o", "linestyle": "none"}
    if name in PEERS:
        return style | {"marker": PEER_MARKERS[name], "markersize": 7, "linestyle": ":", "linewidth": 1}
    if name == AUTO:
        return style | {"label": "stc (auto)", "markersize": 11, "fillstyle": "none"}
    return style | {"markersize": DOT_SIZES[name.split("-")[0]]}


def _doubling_axis(axes: Any) -> None:
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())


def _curves(figure: Figure, rows: Sequence[Row]) -> str:
    for axes, group, series in _panels(figure, rows):
        for name, points in series.items():
            x = _numbers(points, "x")
            axes.plot(x, _numbers(points, "gflops"), **_style(name))
            if name != AUTO:
                axes.plot(x, _numbers(points, "model_gflops"), color=COLOURS[name], linewidth=1)
        axes.set(xlabel=X_LABELS.get(group), ylabel="effective GFLOP/s")
        if rows[0]["experiment"] == "model":
            axes.set_xlabel("longest side")
            _doubling_axis(axes)
    return "dots: measured; solid lines: the model"


def _errors(figure: Figure, rows: Sequence[Row]) -> str:
    for axes, group, series in _panels(figure, rows):
        for name, points in series.items():
            line = {"linestyle": "-", "linewidth": 1} if name not in (AUTO, NUMPY) else {}
            axes.plot(_numbers(points, "x"), _numbers(points, "error"), **_style(name) | line)
        sizes = _numbers(series[AUTO], "x")
        axes.plot(sizes, sizes, "k--", linewidth=1, label="the guard's bound, k")
        axes.set(title=group, xlabel="m = n = k", ylabel="error / (eps·|A||B|)", yscale="log")
        _doubling_axis(axes)
    return f"largest error of any entry, {rows[0]['dtype']}"


def _case_panels(figure: Figure, rows: Sequence[Row]) -> Iterator[tuple[Any, list[str], list[Row]]]:
    """A panel for each thread count, with a line for each case. Yields axes, case names and rows."""
    counts, cases = _split(rows, "threads"), list(_split(rows, "case"))
    figure.set_size_inches(3.5 + 5 * len(counts), max(3.2, 1.6 + 0.28 * len(cases)))
    grid = figure.subplots(1, len(counts), squeeze=False, sharey=True)
    for axes, (count, part) in zip(grid[0], counts.items(), strict=True):
        axes.set(title=_threads(count), ylim=(len(cases) - 0.5, -0.5))
        axes.set_yticks(range(len(cases)), cases)
        axes.grid(alpha=0.3)
        yield axes, cases, part


def _ratios(figure: Figure, rows: Sequence[Row]) -> str:
    for axes, cases, part in _case_panels(figure, rows):
        peers = _split([row for row in part if row["contender"] in PEERS], "case")
        leads = {case: lead_over_best(entries) for case, entries in peers.items()}
        for name, points in _split(part, "contender").items():
            places = [cases.index(row["case"]) for row in points]
            speeds = [leads[row["case"]] / float(row["stc_lead"]) for row in points]
            if name == AUTO:
                axes.barh(places, speeds, height=0.7, color="#c6dbef", label="stc (auto)")
            else:
                axes.plot(speeds, places, **_style(name) | {"linestyle": "none"})
        axes.axvline(1, color="black", linewidth=1)
        axes.set_xlabel("speed over the best peer's")
    return "above 1 is ahead of every peer"


def _memory(figure: Figure, rows: Sequence[Row]) -> str:
    for axes, cases, part in _case_panels(figure, rows):
        series = _split(part, "contender")
        height = 0.8 / len(series)
        for number, (name, points) in enumerate(series.items()):
            places = [cases.index(row["case"]) - 0.4 + (number + 0.5) * height for row in points]
            axes.barh(places, _numbers(points, "extra_mib"), height, color=COLOURS[name], label=name)
        axes.set_xlabel("MiB")
    return "peak memory beyond operands and result"


PAINTERS: dict[str, Callable[[Figure, Sequence[Row]], str]] = {
    "synthetic": _curves,
    "ladder": _curves,
    "model": _curves,
    "accuracy": _errors,
    "memory": _memory,
}


def draw(rows: Sequence[Row], path: Path) -> None:
    experiment = rows[0]["experiment"]
    figure = Figure(layout="constrained")
    caption = PAINTERS.get(experiment, _ratios)(figure, rows)
    figure.suptitle(f"{experiment} ({caption})\n{rows[0]['cpu']}", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)
