"""Peak memory of one call beyond its operands and result, each in a fresh process."""

import multiprocessing
import resource
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from ...settings import get_num_threads, options
from .cases import Case
from .contenders import VARIANTS, on_threads, prepare
from .report import Row, Table

MIB = 1 << 20


def peak_resident_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux getrusage would start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(case: Case, name: str, threads: int) -> tuple[float, float]:
    """MiB that operands and result take, and MiB that the call took beyond them."""
    with on_threads(threads, [name]), options(**VARIANTS.get(name, {})):
        operands = case.operands()
        call = prepare(name, case, operands)
        before = peak_resident_bytes()
        result = np.asarray(call())
        extra = max(0, peak_resident_bytes() - before - result.nbytes)
    return sum(array.nbytes for array in [*operands, result]) / MIB, extra / MIB


def peak_memory(cases: Sequence[Case], names: Sequence[str]) -> Iterator[Row]:
    print("MiB resident at the peak of a first call, beyond its operands and result (data).\n")
    table = Table(["case", "data", *names, ""], [case.name for case in cases])
    for case in cases:
        extra = {}
        for name in names:
            table.status(name)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                data, extra[name] = process.submit(_measure, case, name, get_num_threads()).result()
        table.add([*(f"{mib:.0f}" for mib in [data, *extra.values()]), ""])
        for name, mib in extra.items():
            yield {"case": case.name, "contender": name, "data_mib": data, "extra_mib": mib}
