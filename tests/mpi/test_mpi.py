"""Launches the checks in mpi_checks.py on real MPI jobs. A hang counts as a failure."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from stc_backend.commands.bench.scaling import mpiexec, on_one_machine

pytest.importorskip("mpi4py")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the checks read /proc and use its loopback")

CHECKS = [
    "construction",
    "expressions",
    "networks",
    "updates",
    "numpy_rules",
    "other_meshes",
    "ring_term",
    "overlap",
    "memory",
    "threads",
    "errors",
    "one_rank_with_bad_arguments",
    "long_doubles",
    "no_open_port",
    "one_rank_short_of_memory",
]


def launch(ranks, *arguments):
    command = [*mpiexec(), str(ranks), sys.executable, "-m", "mpi4py", *arguments]
    environment = (
        os.environ
        | on_one_machine(ranks)
        | {"MPIEXEC_TIMEOUT": "240", "PYTHONPATH": str(Path(__file__).parents[1])}
    )
    job = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout.splitlines()


def run_checks(ranks, checks):
    printed = launch(ranks, Path(__file__).with_name("mpi_checks.py"), *checks)
    assert [line.split()[1] for line in printed if line.startswith("passed")] == checks


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 6])
def test_on_ranks(ranks):
    run_checks(ranks, CHECKS)


def test_each_rank_skips_its_zero_blocks():
    run_checks(2, ["zero_blocks"])


def test_messages_past_two_gib():
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") < 12 << 30:
        pytest.skip("needs about 7 GiB of free memory")
    run_checks(2, ["past_two_gib"])


def test_the_manuals_example():
    page = (Path(__file__).parents[2] / "docs" / "distributed.md").read_text()
    example = page.split("```python\n")[1].split("```")[0]
    check = "if comm.rank == 0: print('agree', np.isclose(norm, np.linalg.norm(whole)))"
    assert "agree True" in launch(2, "-c", example + check)


def test_importing_before_mpi_starts():
    program = """
import mpi4py
mpi4py.rc.initialize = False
import pytest
from mpi4py import MPI
from stc_backend import mpi
with pytest.raises(RuntimeError, match="MPI.Init"):
    mpi.zeros(3)
MPI.Init()
print(mpi.zeros(3).shape)
MPI.Finalize()
"""
    assert launch(1, "-c", program) == ["(3,)"]
