"""`python -m stc bench`: the experiments, their flags, and where their results go."""

import math
import os
import subprocess
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ...settings import get_num_threads
from .. import info
from . import accuracy, callers, cases, contenders, generate, memory, planning, report, scaling, speed
from .cases import BenchError, Case


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _threads(text: str) -> list[int]:
    return list(
        dict.fromkeys(get_num_threads() if word == "all" else _count(word) for word in text.split(","))
    )


def _words(text: str) -> list[str]:
    return text.split(",")


FLAGS: dict[str, dict[str, Any]] = {
    "threads": {"type": _threads, "metavar": "N,..", "help": "thread counts; 'all' is every usable CPU"},
    "out": {"type": Path, "metavar": "DIR", "help": "folder for the CSV file and the plot"},
    "peers": {"type": _words, "metavar": "NAME,..", "help": f"some of {', '.join(contenders.PEERS)}"},
    "only": {"type": _words, "metavar": "NAME,..", "help": "run only these cases or families"},
    "rounds": {"type": _count, "help": "turns for each contender; the median counts"},
    "seconds": {"type": float, "help": "start no further round of a case after this long"},
    "variants": {"action": "store_true", "help": "run the seven forced variants too"},
    "max_size": {"type": _count, "metavar": "N", "help": "longest side of the matrix view"},
    "max_gflop": {"type": float, "metavar": "G", "help": "most work in one case"},
    "points": {"type": _count, "help": "cases in each family"},
    "seed": {"type": int, "help": "seed of the random cases"},
    "dtype": {"choices": cases.DTYPES, "help": "type of the operands"},
    "layouts": {"type": _words, "metavar": "L,..", "help": f"for each operand: {', '.join(cases.LAYOUTS)}"},
    "suite": {"choices": ["large", "tcb", "apps", "quick"], "help": "the cases to measure"},
}

# For each experiment: what it is, and the flags that it takes with their defaults.
_ANY: dict[str, Any] = {"threads": "all", "out": "bench-results"}
_TIMED = _ANY | {"peers": None, "only": None, "rounds": 5, "seconds": math.inf}
_SUITE = _TIMED | {"variants": False}
_PAPER = _TIMED | {"threads": "1,all", "rounds": 3, "max_size": None, "points": 6}
EXPERIMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "quick": ("a few real shapes in under a minute (the default)", _SUITE | {"seconds": 5, "out": None}),
    "large": ("contractions big enough for Strassen", _SUITE),
    "tcb": ("the 24 cases of Springer and Bientinesi's Tensor Contraction Benchmark", _SUITE),
    "apps": ("skinny, batched and many-operand contractions from applications", _SUITE),
    "small": ("calls where the overhead counts", _SUITE),
    "expr": ("your own expression", _SUITE | {"out": None, "dtype": "float64", "layouts": None}),
    "sweep": (
        "seeded random contractions, and the worst ratios among them",
        _SUITE | {"rounds": 3, "max_size": 3000, "max_gflop": 10, "points": 40, "seed": 0},
    ),
    "synthetic": ("the paper's permuted square, rank-k and fixed-k tensors", _PAPER | {"seed": 0}),
    "ladder": ("the paper's ladder term, over the ratio of a to i", _PAPER),
    "paper": ("synthetic, ladder and tcb, each for all seven variants", _PAPER | {"seed": 0}),
    "model": (
        "auto against the forced variants, and the model's error",
        _TIMED | {"rounds": 9, "seconds": 20, "max_size": 12000, "max_gflop": 150, "points": 4},
    ),
    "memory": (
        "peak memory beside NumPy's",
        _ANY | {"suite": "large", "only": None, "peers": contenders.NUMPY, "variants": False},
    ),
    "planning": ("a long network, and shapes that never repeat", _ANY | {"rounds": 5, "seed": 0}),
    "callers": ("several Python threads that contract at once", _ANY | {"rounds": 3}),
    "accuracy": (
        "the error of each variant against an exact product",
        _ANY | {"max_size": 2048, "points": 5},
    ),
}


UNPLOTTED = {"planning", "callers"}  # a few rows need no plot


def _add_flags(parser: ArgumentParser, defaults: dict[str, Any]) -> None:
    for name, default in defaults.items():
        shown = "" if default is None or default is False else f" (default: {default})"
        flag = FLAGS[name] | {"default": default, "help": FLAGS[name]["help"] + shown}
        parser.add_argument("--" + name.replace("_", "-"), **flag)


def add_arguments(parser: ArgumentParser) -> None:
    experiments = parser.add_subparsers(title="experiments", dest="experiment", metavar="EXPERIMENT")
    for name, (summary, defaults) in EXPERIMENTS.items():
        _add_flags(experiments.add_parser(name, help=summary, description=summary), defaults)
    expr = experiments.choices["expr"]
    expr.add_argument("subscripts", help="such as 'ijk,kjl->li'")
    expr.add_argument("sizes", nargs="+", help="by label, i=300 j=20 .., or by operand, 300x20x200 ..")
    experiments.choices["accuracy"].add_argument("--dtype", choices=["float64", "float32"], default="float64")
    scaling.add_arguments(experiments.add_parser("scaling", help="the paper's weak scaling on MPI"))
    plot = experiments.add_parser("plot", help="draw a plot again from CSV files of one experiment")
    plot.add_argument("files", nargs="+", type=Path, metavar="CSV")
    plot.add_argument("--out", type=Path, metavar="IMAGE", help="default: a PNG beside the first file")


def with_default_experiment(argv: list[str]) -> list[str]:
    """Read `bench` and `bench --flags` as `bench quick`."""
    named = len(argv) > 1 and (not argv[1].startswith("-") or argv[1] in ("-h", "--help"))
    return ["bench", "quick", *argv[1:]] if argv[:1] == ["bench"] and not named else argv


def _paper_size() -> int:
    """The paper goes to 16,000. More cores get nearer, in about the same time."""
    return min(16384, 512 * round(6 * get_num_threads() ** (1 / 3)))


def _cases(experiment: str, args: Namespace) -> list[Case]:
    generators: dict[str, Callable[[], Any]] = {
        "expr": lambda: [cases.from_arguments(args.subscripts, args.sizes, args.dtype, args.layouts or ())],
        "sweep": lambda: generate.sweep(args.max_size, args.points, args.max_gflop, args.seed),
        "synthetic": lambda: generate.synthetic(args.max_size or _paper_size(), args.points, args.seed),
        "ladder": lambda: generate.ladder(args.max_size or _paper_size(), args.points),
        "model": lambda: generate.model_shapes(args.max_size, args.points, args.max_gflop),
        "memory": lambda: cases.suite(args.suite),
    }
    return list(generators[experiment]()) if experiment in generators else cases.suite(experiment)


def _selected_cases(args: Namespace) -> dict[str, list[Case]]:
    """The cases of each experiment to run."""
    experiments = ["synthetic", "ladder", "tcb"] if args.experiment == "paper" else [args.experiment]
    found = {experiment: _cases(experiment, args) for experiment in experiments}
    if only := set(getattr(args, "only", None) or ()):
        known = dict.fromkeys(case.group or case.name for part in found.values() for case in part)
        if unknown := only - set(known):
            raise BenchError(f"no case or family {min(unknown)!r}; there are {', '.join(known)}")
        found = {name: [c for c in part if (c.group or c.name) in only] for name, part in found.items()}
        return {name: part for name, part in found.items() if part}
    return found


def _measure(experiment: str, chosen: list[Case], peers: list[str], args: Namespace) -> Iterator[report.Row]:
    variants = getattr(args, "variants", True)
    if experiment == "accuracy":
        return accuracy.errors(args.max_size, args.points, args.dtype)
    if experiment == "planning":
        return planning.first_and_later_calls(args.rounds, args.seed)
    if experiment == "callers":
        return callers.at_once(args.rounds, get_num_threads())
    if experiment == "memory":
        return memory.peak_memory(
            chosen, [*peers, *(contenders.VARIANTS if variants else ()), contenders.AUTO]
        )
    run = speed.all_variants if variants else speed.against_peers
    return run(chosen, peers, args.rounds, args.seconds)


def _peers(args: Namespace) -> list[str]:
    named = getattr(args, "peers", None)
    if not named and args.experiment in ("model", "accuracy", *UNPLOTTED):
        return []
    peers = contenders.choose_peers(named)
    if not named and args.experiment in ("synthetic", "ladder", "paper"):
        peers.remove("np.einsum")  # on these it makes the same calls as oe+numpy
    return peers


def _run(experiment: str, chosen: list[Case], args: Namespace) -> None:
    peers, cpu = _peers(args), info.cpu_name()
    path = args.out and args.out / f"{experiment}.csv"
    if path:
        args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for threads in args.threads:
        print(f"\n{experiment}, on {threads} thread{'s' * (threads > 1)} of {cpu}", flush=True)
        with contenders.on_threads(threads, peers):
            for row in _measure(experiment, chosen, peers, args):
                rows.append({"experiment": experiment, "threads": threads, **row, "cpu": cpu})
                if path:
                    report.write_csv(path, rows)  # as it goes, so an interrupted run keeps its rows
    if path:
        print(f"Wrote {path}")
        if experiment in UNPLOTTED:
            return
        if find_spec("matplotlib"):
            _plot([path], None)
        else:
            print(f"For a plot, install matplotlib and run: python -m stc bench plot {path}")


def _plot(files: list[Path], image: Path | None) -> None:
    if not find_spec("matplotlib"):
        raise BenchError("plots need matplotlib: pip install 'stc-backend[bench]'")
    from . import plots

    rows = report.read_csv(files)
    experiments = {row.get("experiment") for row in rows}
    if len(experiments) != 1 or not experiments <= set(EXPERIMENTS) - UNPLOTTED:
        raise BenchError("the files must hold the rows of one experiment, as `bench` writes them")
    image = image or files[0].with_suffix(".png")
    plots.draw(rows, image)
    print(f"Wrote {image}")


def _dispatch(args: Namespace) -> int:
    if args.experiment == "scaling":
        return scaling.main(args)
    if args.experiment == "plot":
        _plot(args.files, args.out)
        return 0
    selected = _selected_cases(args)
    environment = contenders.fair_environment(args.threads)
    if environment != dict(os.environ):
        # NumPy is loaded already, so only a new process can take the change.
        return subprocess.call([sys.executable, "-m", "stc", *args.command_line], env=environment)
    for experiment, chosen in selected.items():
        _run(experiment, chosen, args)
    return 0


def main(args: Namespace) -> int:
    try:
        return _dispatch(args)
    except (BenchError, OSError, MemoryError) as error:
        print(f"\nbench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nbench: interrupted", file=sys.stderr)
        return 130
