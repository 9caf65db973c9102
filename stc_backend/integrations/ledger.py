"""Totals by kind, which each process of a run writes through to a file of its own: a worker may be killed
before any exit handler runs."""

import marshal
import os
import struct
import threading
from collections.abc import Iterable
from typing import NamedTuple

MAX_KINDS = 10_000  # a program of ever new shapes must not fill the memory with its report
_FIGURES = struct.Struct("4d")


class Kind(NamedTuple):
    section: str  # "step", "left" or "check"
    name: str  # of a function, or a step's subscripts
    sizes: str
    site: str
    note: str = ""  # a step's algorithm, or why a call was left
    strassen: bool = False
    guarded: bool = False


class Total(NamedTuple):
    calls: float = 0
    seconds: float = 0
    amount: float = 0  # a step's flops, or the original's seconds in a check
    extra: float = 0  # a step's flops that were not skipped, or the largest difference in a check


def _sum(kind: Kind, x: Total, y: Total) -> Total:
    extra = max(x.extra, y.extra) if kind.section == "check" else x.extra + y.extra
    return Total(x.calls + y.calls, x.seconds + y.seconds, x.amount + y.amount, extra)


class Ledger:
    def __init__(self, folder: str = "") -> None:
        self._folder = folder
        self.start_afresh()

    def start_afresh(self) -> None:
        self.totals: dict[Kind, Total] = {}
        self._places: dict[Kind, int] = {}
        self._lock, self._end = threading.RLock(), 0
        self._path = self._folder and os.path.join(self._folder, f"ledger-{os.urandom(8).hex()}")

    def add(self, kind: Kind, more: Total) -> None:
        with self._lock:
            if kind not in self.totals and len(self.totals) >= MAX_KINDS:
                kind = kind._replace(name="(others)", sizes="", site="")
            total = self.totals[kind] = _sum(kind, self.totals.get(kind, Total()), more)
            if self._path:
                self._write(kind, total)

    def _write(self, kind: Kind, total: Total) -> None:
        record = _FIGURES.pack(*total)
        if kind not in self._places:
            record += marshal.dumps(tuple(kind))
            self._places[kind], self._end = self._end, self._end + len(record)
        try:  # opened each time, as the program may close any descriptor
            file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                os.pwrite(file, record, self._places[kind])
            finally:
                os.close(file)
        except OSError:
            self._path = ""


own = Ledger(os.environ.get("STC_RUN_FOLDER", ""))
os.register_at_fork(after_in_child=own.start_afresh)


def _read(path: str) -> dict[Kind, Total]:
    totals = {}
    with open(path, "rb") as file:
        try:
            while figures := file.read(_FIGURES.size):
                totals[Kind(*marshal.load(file))] = Total(*_FIGURES.unpack(figures))
        except (EOFError, ValueError, TypeError, struct.error):  # its process is still writing
            pass
    return totals


def read_all(folder: str) -> list[dict[Kind, Total]]:
    """The totals of each process that has any."""
    paths = [os.path.join(folder, name) for name in os.listdir(folder)] if os.path.isdir(folder) else []
    others = [_read(path) for path in paths if "ledger-" in os.path.basename(path) and path != own._path]
    return [totals for totals in (dict(own.totals), *others) if totals]


def merged(processes: Iterable[dict[Kind, Total]]) -> dict[Kind, Total]:
    result: dict[Kind, Total] = {}
    for totals in processes:
        for kind, total in totals.items():
            result[kind] = _sum(kind, result.get(kind, Total()), total)
    return result
