"""What the processes of one `python -m stc run` share: their environment, a folder, and the patch."""

from __future__ import annotations

import atexit
import os
import sys
import time

from ..integrations import patching
from ..integrations.imports import Watcher
from . import libraries

# Each is read once, as its library loads. Idle workers would otherwise spin for up to a tenth of a second,
# on the cores that the next library's workers need.
SHORT_SPINS = {"OPENBLAS_THREAD_TIMEOUT": "18", "GOMP_SPINCOUNT": "10000", "KMP_BLOCKTIME": "1"}
BOARD_BYTES = 4096  # see csrc/system/board.h


def begin(modes: list[str]) -> None:
    """In the first process. `modes` may hold "report" and "check"."""
    for name, value in SHORT_SPINS.items():
        if name.startswith("OPENBLAS") or "OMP_WAIT_POLICY" not in os.environ:
            os.environ.setdefault(name, value)
    folder = os.path.join(os.environ.get("TMPDIR") or "/tmp", f"stc-{os.urandom(8).hex()}")
    try:
        os.mkdir(folder, 0o700)
        with open(os.path.join(folder, "board"), "wb") as board:
            board.write(bytes(BOARD_BYTES))
    except OSError:
        folder = ""  # then each process is on its own
    worker = os.path.join(os.path.dirname(os.path.abspath(__file__)), "worker")
    search = [
        worker,
        *(entry for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry != worker),
    ]
    os.environ.update(
        STC_RUN_FOLDER=folder,
        STC_RUN_MODES=",".join(modes),
        STC_RUN_PREFIX=sys.prefix,
        PYTHONPATH=os.pathsep.join(search if os.environ.get("PYTHONPATH") else search[:1]),
    )
    atexit.register(_end, folder, modes, os.getpid(), time.perf_counter())
    join()


def join() -> None:
    """In every process. The patch stays, for the program's threads and exit handlers."""
    Watcher(libraries.WHEN_IMPORTED, libraries.prepare).start()
    if os.environ.get("STC_RUN_MODES") and not patching.wrappers:
        patching.wrappers.append(_watched)
    patching.patch()


def _watched(target: patching.Target) -> patching.Target:
    from ..integrations import watching

    return watching.watched(target, "check" in os.environ.get("STC_RUN_MODES", ""))


def _end(folder: str, modes: list[str], process: int, start: float) -> None:
    if os.getpid() != process:  # a forked child inherits the exit handler
        return
    if modes:
        seconds = time.perf_counter() - start
        from ..integrations import ledger, summary

        if sys.stdout and not sys.stdout.closed:
            sys.stdout.flush()
        print(f"\n{summary.of_run(ledger.read_all(folder), seconds, modes)}", file=sys.stderr)
    try:
        for name in os.listdir(folder):
            os.remove(os.path.join(folder, name))
        os.rmdir(folder)
    except OSError:  # there was none, or a process that lives on has written to it
        pass
