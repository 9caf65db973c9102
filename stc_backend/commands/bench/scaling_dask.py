"""stc beside `dask.array.einsum(optimize=True)`, on the same chunks and the same scheduler."""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from statistics import median
from typing import Any

import dask
import dask.array as da
import numpy as np
import opt_einsum as oe
from distributed import Client, LocalCluster, wait
from threadpoolctl import threadpool_limits

from ...settings import get_num_threads
from .cases import BenchError
from .report import Row
from .timing import SETTLE_SECONDS

# Subscripts, then for each group of labels their length and their chunk's.
CASES = {
    "large-chunks": ("ik,kj->ij", {"ijk": (3200, 1600)}),
    "small-chunks": ("ik,kj->ij", {"ijk": (2000, 400)}),
    "ring": ("bmej,aeim->abij", {"abe": (150, 50), "ijm": (15, 15)}),
    "long-sum": ("ki,kj->ij", {"ij": (600, 600), "k": (40000, 2500)}),
    "batched": ("bik,bkj->bij", {"b": (1024, 128), "ijk": (128, 128)}),
    "chain": ("ij,jk,kl->il", {"ijkl": (1600, 800)}),
}
SCHEDULERS = ("threads", "processes")


@contextmanager
def local_cluster(workers: int, **worker_options: Any) -> Iterator[Client]:
    """Worker processes of one thread each, on the loopback interface and with no dashboard."""
    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, **worker_options
    )
    with cluster, Client(cluster) as client:
        yield client


def race(name: str, scheduler: str, rounds: int, scale: float) -> Row:
    subscripts, groups = CASES[name]
    sizes = {x: [max(1, round(n * scale)) for n in pair] for labels, pair in groups.items() for x in labels}
    generator = da.random.default_rng(0)
    terms = [zip(*(sizes[x] for x in labels), strict=True) for labels in subscripts.split("->")[0].split(",")]

    def finished(*arrays: da.Array) -> tuple[da.Array, ...]:
        held = dask.persist(*arrays)
        if scheduler == "processes":
            wait(held)
        return held

    operands = finished(*(generator.standard_normal(shape, chunks=chunks) for shape, chunks in terms))
    calls: dict[str, Callable[[], Any]] = {
        "stc": lambda: oe.contract(subscripts, *operands, backend="stc"),
        "dask": lambda: da.einsum(subscripts, *operands, optimize=True),
    }
    if (
        scheduler == "threads"
    ):  # Dask's threads and BLAS's compete, so the peer gets the better of two set-ups
        calls["dask, serial BLAS"] = calls["dask"]

    ours, theirs = (calls[contender]().compute() for contender in ("stc", "dask"))
    if not (error := np.abs(ours - theirs).max() / np.abs(theirs).max()) < 1e-12:
        raise BenchError(f"stc is wrong by {error:.1e} on the case {name!r}")
    del ours, theirs

    times = defaultdict(list)
    for _ in range(rounds):
        for contender, call in calls.items():
            with threadpool_limits(1, user_api="blas") if "serial" in contender else nullcontext():
                time.sleep(SETTLE_SECONDS)  # also lets the scheduler forget the last result
                start = time.perf_counter()
                result = finished(call())
                times[contender].append(time.perf_counter() - start)
                del result
    own = times.pop("stc")
    peer = min(times.values(), key=median)
    timing = {"stc": median(own), "dask": median(peer), "ratio": median(np.divide(peer, own))}
    return {"case": name, "scheduler": scheduler, "subscripts": subscripts, **timing}


def main(cases: list[str], rounds: int, scale: float) -> None:
    cores = get_num_threads()
    for scheduler in SCHEDULERS:
        with local_cluster(cores) if scheduler == "processes" else dask.config.set(num_workers=cores):
            for name in cases:
                print(json.dumps(race(name, scheduler, rounds, scale)), flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
