"""`python -m stc bench scaling`: the paper's weak scaling on MPI, Dask arrays, and the projection."""

import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from ...settings import get_num_threads
from .. import info
from .cases import BenchError
from .contenders import fair_environment
from .report import Row, Table, write_csv

PROJECTED_PANEL = 1536  # mpi.schedule.PANEL_WIDTH, which cannot be imported without starting MPI


def _count(text: str) -> int:
    return math.ceil(_amount(str(int(text))))


def _amount(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _counts(text: str) -> list[int]:
    return [_count(word) for word in text.split(",")]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("part", nargs="?", choices=["mpi", "dask", "projection"], default="mpi", help="default: mpi")
    add("--out", type=Path, default=Path("bench-results"), metavar="DIR", help="folder for the CSV file")
    add("--rounds", type=_count, default=3, help="turns for each contender; the median counts")
    add("--ranks", type=_counts, metavar="N,..", help="default: powers of two that fit this machine")
    add("--panel", type=_count, metavar="K", help="summed elements in a panel")

    add = parser.add_argument_group("mpi").add_argument
    add("--threads", type=_count, default=1, help="threads of each rank (default: 1)")
    add("--occupied", type=_count, default=20, metavar="I", help="length of i on one rank (default: 20)")
    add("--launcher", metavar="COMMAND", help="what precedes the number of ranks, such as 'srun -n'")

    add = parser.add_argument_group("dask").add_argument
    add("--only", metavar="NAME,..", help="run only these cases")
    add("--scale", type=_amount, default=1.0, help="factor on all lengths of the cases (default: 1)")

    add = parser.add_argument_group("projection").add_argument
    add("--block", type=_count, default=16000, metavar="N", help="side of a rank's block (default: 16000)")
    add("--gflops", type=_amount, default=248.0, help="effective rate of one rank alone (default: 248)")
    add("--gbytes", type=_amount, default=3.0, help="a rank's network bandwidth in GB/s (default: 3)")
    add("--latency", type=_amount, default=2.0, help="of one message in microseconds (default: 2)")


def main(args: Namespace) -> int:
    rows = []
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"scaling-{args.part}.csv"
    for row in {"mpi": _weak_scaling, "dask": _dask, "projection": _projection}[args.part](args):
        rows.append(row)
        write_csv(path, rows)
    print(f"Wrote {path}")
    return 0


def on_one_machine(ranks: int) -> dict[str, str]:
    """A job on one machine needs no network, so these keep MPI's launcher and transports off it."""
    loopback = dict.fromkeys(["HYDRA_IFACE", "FI_TCP_IFACE", "FI_SOCKETS_IFACE"], "lo")
    return loopback | {"UCX_TLS": "self,sm", "MPI_LOCALNRANKS": str(ranks)}  # which gforker does not set


def mpiexec() -> list[str]:
    """The start of a command line for this machine. The mpich wheel puts its launcher beside Python."""
    # Hydra listens on every interface. gforker hands each rank a socket pair, and listens on none.
    beside = shutil.which("mpiexec.gforker", path=Path(sys.executable).parent)
    found = beside or shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not found:
        raise BenchError("no mpiexec found: pip install 'stc-backend[mpi]', or give --launcher")
    return [found, "-n"]


def _require(extra: str, *modules: str) -> None:
    for module in modules:
        if not find_spec(module):
            raise BenchError(f"this experiment needs {module}: pip install 'stc-backend[{extra}]'")


def _results(command: list[str], settings: dict, environment: dict[str, str]) -> Iterator[Row]:
    """Run one of the measuring modules, which take their settings and print their rows as JSON."""
    with subprocess.Popen([*command, json.dumps(settings)], env=environment, stdout=subprocess.PIPE) as job:
        for line in job.stdout or ():
            if line.startswith(b"{"):
                yield json.loads(line)
            else:
                print(line.decode(errors="replace"), end="", file=sys.stderr)
    if job.returncode:
        raise BenchError(f"{shlex.join(command)} ended with status {job.returncode}")


def _weak_scaling(args: Namespace) -> Iterator[Row]:
    _require("mpi", "mpi4py", "threadpoolctl")
    counts = args.ranks or [2**n for n in range(max(1, get_num_threads() // args.threads).bit_length())]
    launcher = shlex.split(args.launcher) if args.launcher else mpiexec()
    environment = fair_environment([args.threads])
    local = not args.launcher and sys.platform == "linux"

    print(f"Z_abij += W_bmej T_aeim with a = 10 i, in effective GFLOP/s for each rank; {info.cpu_name()}")
    columns = ["i", "m=n=k", "stc", "classical", "numpy", "vs numpy", "vs threads", "messages", "stc ran"]
    table = Table(["ranks x threads", *columns], [f"{ranks} x {args.threads}" for ranks in counts])
    for ranks in counts:
        table.status("running")
        # The tensors have 100 i**4 entries, so this keeps the memory of a rank the same.
        settings = {"occupied": round(args.occupied * ranks**0.25)}
        settings |= {"threads": args.threads, "rounds": args.rounds, "panel": args.panel}
        module = [sys.executable, "-m", "mpi4py", "-m", f"{__package__}.scaling_mpi"]
        variables = on_one_machine(ranks) | environment if local else environment
        for row in _results([*launcher, str(ranks), *module], settings, variables):
            rates = [f"{row[f'{name}_gflops']:.1f}" for name in ("stc", "classical", "numpy")]
            ratios = [f"{row[key]:.2f}" if row[key] else "-" for key in ("vs_numpy", "vs_threads")]
            table.add([str(row["i"]), str(row["n"]), *rates, *ratios, f"{row['messages']:.1%}", row["ran"]])
            yield row | {"cpu": info.cpu_name()}


def _dask(args: Namespace) -> Iterator[Row]:
    _require("dask,bench", "dask", "distributed", "threadpoolctl")
    from .scaling_dask import CASES, SCHEDULERS

    cases = args.only.split(",") if args.only else list(CASES)
    if unknown := set(cases) - set(CASES):
        raise BenchError(f"no case {min(unknown)!r}; there are {', '.join(CASES)}")
    print(f"Seconds on {get_num_threads()} cores; {info.cpu_name()}")
    names = [f"{case}, {scheduler}" for scheduler in SCHEDULERS for case in cases]
    table = Table(["case", "stc", "dask", "ratio", "subscripts"], names)
    command = [sys.executable, "-m", f"{__package__}.scaling_dask"]
    settings = {"cases": cases, "rounds": args.rounds, "scale": args.scale}
    for row in _results(command, settings, fair_environment([os.cpu_count() or 1])):
        table.add([f"{row['stc']:.3f}", f"{row['dask']:.3f}", f"{row['ratio']:.2f}", row["subscripts"]])
        yield row | {"cpu": info.cpu_name()}


def project(ranks: int, block: int, panel: int, flops: float, bandwidth: float, latency: float) -> Row:
    """SUMMA's time on float64 matrices that give each rank `block`**2 entries. See docs/distributed.md."""
    columns = max(n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0)
    rows = ranks // columns
    side = block * math.sqrt(ranks)
    steps = math.ceil(side / panel)

    def broadcast(members: int, entries: float) -> float:
        """A scatter, then a ring all-gather, as MPI libraries broadcast long messages."""
        messages = math.ceil(math.log2(members)) + members - 1
        return messages * latency + 2 * (members - 1) / members * 8 * entries / bandwidth

    product = 2 * block**2 * side / steps / flops
    messages = broadcast(columns, side / rows * side / steps) + broadcast(rows, side / columns * side / steps)
    return {
        "ranks": ranks,
        "mesh": f"{rows}x{columns}",
        "n": round(side),
        "compute_seconds": steps * product,
        "message_seconds": steps * messages,
        "efficiency": product / (product + messages),
        "efficiency_overlapped": steps
        * product
        / (messages + (steps - 1) * max(product, messages) + product),
    }


def _projection(args: Namespace) -> Iterator[Row]:
    counts = args.ranks or [1, 4, 16, 64, 256, 1024, 4096]
    print(f"A projection, not a measurement: {args.gflops:g} GFLOP/s and {args.gbytes:g} GB/s for each rank")
    columns = ["m=n=k", "compute s", "messages s", "efficiency", "overlapped", "TFLOP/s", "mesh"]
    table = Table(["ranks", *columns], list(map(str, counts)))
    for ranks in counts:
        machine = args.gflops * 1e9, args.gbytes * 1e9, args.latency * 1e-6
        row = project(ranks, args.block, args.panel or PROJECTED_PANEL, *machine)
        row["tflops"] = ranks * args.gflops * row["efficiency"] / 1e3
        seconds = [f"{row[key]:.1f}" for key in ("compute_seconds", "message_seconds")]
        shares = [f"{row[key]:.3f}" for key in ("efficiency", "efficiency_overlapped")]
        table.add([str(row["n"]), *seconds, *shares, f"{row['tflops']:.1f}", row["mesh"]])
        yield row
