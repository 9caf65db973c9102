"""`python -m stc bench scaling`, at sizes that take no time."""

import pytest

from stc_backend.commands.bench.report import read_csv
from stc_backend.commands.bench.scaling import project
from stc_backend.commands.cli import main


def rows_of(folder, part, *flags):
    assert main(["bench", "scaling", part, "--out", str(folder), "--rounds", "1", *flags]) == 0
    return read_csv([folder / f"scaling-{part}.csv"])


def test_weak_scaling(tmp_path):
    pytest.importorskip("mpi4py")
    rows = rows_of(tmp_path, "mpi", "--ranks", "2,4", "--occupied", "4", "--panel", "32")
    assert [(row["ranks"], row["i"], row["n"]) for row in rows] == [("2", "5", "250"), ("4", "6", "360")]
    assert all(float(row[f"{name}_gflops"]) > 0 for row in rows for name in ("stc", "classical", "numpy"))


def test_a_failed_launch_is_reported(tmp_path, capsys):
    pytest.importorskip("mpi4py")
    assert main(["bench", "scaling", "--out", str(tmp_path), "--launcher", "false"]) == 1
    assert "ended with status 1" in capsys.readouterr().err


def test_dask(tmp_path):
    pytest.importorskip("distributed")
    rows = rows_of(tmp_path, "dask", "--only", "chain", "--scale", "0.05")
    assert [row["scheduler"] for row in rows] == ["threads", "processes"]
    assert all(float(row["ratio"]) > 0 for row in rows)


def test_projection(tmp_path):
    # Two panels on a 2x2 mesh. Each is two broadcasts, of two messages and 80,000 bytes.
    row = project(4, block=100, panel=100, flops=1e6, bandwidth=160_000, latency=0.25)
    assert (row["mesh"], row["n"], row["compute_seconds"], row["message_seconds"]) == ("2x2", 200, 4, 4)
    assert (row["efficiency"], row["efficiency_overlapped"]) == (1 / 2, 2 / 3)
    assert [row["mesh"] for row in rows_of(tmp_path, "projection", "--ranks", "1,6")] == ["1x1", "3x2"]
