"""What each rank runs for one point of the weak-scaling experiment, Z_abij += W_bmej T_aeim."""

import json
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ... import mpi, step
from ...core.blocks import accumulate
from ...einsum import contract
from ...mpi.schedule import PANEL_WIDTH
from ...mpi.summa import summa
from ...native import cpus
from ...settings import options, set_num_threads
from .cases import BenchError
from .report import Row
from .timing import SETTLE_SECONDS

W, T, Z = "bmej", "aeim", "abij"
WORLD = MPI.COMM_WORLD


def numpy_product(
    subscripts: str, panels: Sequence[np.ndarray], alpha: int, beta: int, out: np.ndarray
) -> None:
    """The peer: transpose, GEMM, transpose. Here alpha and beta are always 1."""
    out += np.tensordot(panels[0], panels[1], axes=((2, 1), (1, 3))).transpose(2, 0, 3, 1)


def classical_product(*arguments: Any) -> None:
    with options(algorithm="classical"):
        accumulate(*arguments)


class RingTerm:
    """The three tensors in the paper's layout: b by mesh rows, a by mesh columns, and e across both."""

    def __init__(self, occupied: int, panel_width: int) -> None:
        self.sizes = dict.fromkeys("ijm", occupied) | dict.fromkeys("abe", 10 * occupied)
        self.panel_width, self.updates = panel_width, 0
        self.w, self.t, self.z = (
            mpi.zeros(self.shape(labels), WORLD, split=tuple(map(labels.index, split)))
            for labels, split in [(W, "be"), (T, "ea"), (Z, "ba")]
        )
        generator = np.random.default_rng(WORLD.rank)
        for tensor in self.w, self.t:
            generator.standard_normal(out=tensor.local)
        self.z.local.fill(0)  # touch its pages now, not in the first contender's turn
        self.product_seconds = 0.0

    def shape(self, labels: str) -> list[int]:
        return [self.sizes[label] for label in labels]

    def update(self, product: Callable[..., object]) -> None:
        def timed(*arguments: Any) -> None:
            start = time.perf_counter()
            product(*arguments)
            self.product_seconds += time.perf_counter() - start

        self.product_seconds = 0.0
        operands, z, width = (self.w, self.t), self.z, self.panel_width
        summa((W, T), Z, operands, z.dtype, beta=1, out=z, local_product=timed, panel_width=width)
        self.updates += 1

    def check(self) -> None:
        """Compare Z x with W (T x) for a random x. Every contender has added its result to Z."""

        def apply(tensor: mpi.DistributedTensor, labels: str, x: np.ndarray, summed: str, kept: str) -> Any:
            where = dict(zip(labels, tensor.slices, strict=True))
            y = np.zeros(self.shape(kept))
            part = np.einsum(f"{labels},{summed}->{kept}", tensor.local, x[tuple(map(where.get, summed))])
            y[tuple(map(where.get, kept))] = part
            return WORLD.allreduce(y)

        x = np.random.default_rng(0).standard_normal(self.shape("ai"))
        expected = self.updates * apply(self.w, W, apply(self.t, T, x, "ai", "em"), "em", "bj")
        error = np.abs(apply(self.z, Z, x, "ai", "bj") - expected).max() / np.abs(expected).max()
        if not error < 1e-11:
            raise BenchError(f"the distributed result is wrong by {error:.1e}")


def threads_alone(term: RingTerm, threads: int) -> Callable[[], None]:
    """The same update by rank 0 on all the job's cores, while the other ranks sleep."""
    w, t, z = (tensor.gather() for tensor in (term.w, term.t, term.z))

    def update() -> None:
        if WORLD.rank == 0:
            set_num_threads(threads * WORLD.size)
            contract(f"{W},{T}->{Z}", w, t, beta=1, out=z)
            set_num_threads(threads)
        finished = WORLD.Ibarrier()
        while not finished.Test():
            time.sleep(0.002)

    return update


def measure(occupied: int, threads: int, rounds: int, panel: int | None) -> Row:
    set_num_threads(threads)
    threadpool_limits(threads, user_api="blas")
    term = RingTerm(occupied, panel or PANEL_WIDTH)
    products = {"stc": accumulate, "classical": classical_product, "numpy": numpy_product}
    calls: dict[str, Callable[[], None]] = {name: partial(term.update, p) for name, p in products.items()}  # type: ignore[arg-type]
    # Rank 0 can stand in for the whole job only if it may run on all of the job's cores.
    if WORLD.size > 1 and WORLD.bcast(cpus.available() >= threads * WORLD.size):
        calls["threads"] = threads_alone(term, threads)

    reports: list[Any] = []
    step.observers.append(lambda report, seconds: reports.append(report))
    times, messages, ran = defaultdict(list), [], Counter[str]()
    for _ in range(rounds):
        for name, call in calls.items():
            reports.clear()
            time.sleep(SETTLE_SECONDS)
            WORLD.Barrier()
            start = time.perf_counter()
            call()
            times[name].append(WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
            if name == "stc":
                messages.append(1 - WORLD.allreduce(term.product_seconds) / WORLD.size / times[name][-1])
                ran.update(f"{r.algorithm}-{r.levels}" if r.levels else r.algorithm for r in reports)
    term.check()

    def lead_over(other: str) -> float | None:
        return median(np.divide(times[other], times["stc"])) if other in calls else None

    side = 10 * occupied**2
    return {
        "ranks": WORLD.size,
        "threads": threads,
        "i": occupied,
        "n": side,
        "panel": term.panel_width,
        **{f"{name}_gflops": 2e-9 * side**3 / median(times[name]) / WORLD.size for name in products},
        "vs_numpy": lead_over("numpy"),
        "vs_threads": lead_over("threads"),
        "messages": median(messages),
        "ran": " ".join(name for name, _ in ran.most_common()),
    }


if __name__ == "__main__":
    row = measure(**json.loads(sys.argv[1]))
    if WORLD.rank == 0:
        print(json.dumps(row), flush=True)
