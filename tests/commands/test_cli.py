"""The command line and the benchmarks, at sizes too small to say anything about speed."""

import math
import shlex
from fractions import Fraction

import numpy as np
import pytest
from support import run_python

import stc
from stc_backend import step
from stc_backend.commands import cli, info
from stc_backend.commands.bench import accuracy, cases, contenders, generate, limits, report, timing

TINY = "--peers oe+numpy --rounds 1"


@pytest.fixture
def bench(monkeypatch, tmp_path, capsys):
    """Run `bench` in this process with short turns. Returns the exit status and all that it printed."""
    pytest.importorskip("threadpoolctl")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    monkeypatch.delenv("OPENBLAS_L2_SIZE", raising=False)
    monkeypatch.setattr(timing, "SETTLE_SECONDS", 0)
    monkeypatch.setattr(timing, "TURN_SECONDS", 1e-4)
    monkeypatch.setattr(limits, "COPY_BYTES", 1 << 20)

    def run(line):
        status = cli.main(["bench", *shlex.split(line)])
        return status, "".join(capsys.readouterr())

    return run


def test_info(capsys):
    assert cli.main(["info"]) == 0
    assert info.cpu_name() in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        (f"small --only matrix-16,chain-8 {TINY}", 2 * 2),
        (f"expr ijk,kjl->li 30x2x20 20x2x25 --dtype complex64 --layouts F,strided --variants {TINY}", 9),
        (f"sweep --max-size 30 --points 12 {TINY}", 12 * 2),
        (f"synthetic --max-size 40 --points 2 --threads 1,2 {TINY}", 2 * 3 * 2 * 9),
        (f"ladder --max-size 100 --points 2 --threads 1 {TINY}", 2 * 9),
        ("model --max-size 50 --points 1 --rounds 1 --only square,tall", 2 * 8),
        ("memory --suite apps --only row-dots", 2),
        ("accuracy --max-size 32 --points 2", 3 * 2 * 9),
    ],
    ids=lambda value: str(value).split()[0],
)
def test_experiment_writes_its_rows_and_a_plot(bench, tmp_path, line, rows):
    threads = stc.get_num_threads()
    status, printed = bench(f"{line} --out results")
    assert status == 0, printed
    assert stc.get_num_threads() == threads
    table = tmp_path / "results" / f"{line.split()[0]}.csv"
    assert len(report.read_csv([table])) == rows
    pytest.importorskip("matplotlib")
    assert table.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_is_drawn_again_from_csv(bench, tmp_path):
    pytest.importorskip("matplotlib")
    bench(f"small --only matrix-4 {TINY}")
    assert bench("plot bench-results/small.csv --out again.svg")[0] == 0
    assert "matrix-4" in (tmp_path / "again.svg").read_text()


def test_a_swept_case_can_be_pasted_back(bench, tmp_path):
    printed = bench(f"sweep --max-size 30 --points 11 {TINY}")[1]
    lines = [line.split("stc bench ")[1] for line in printed.splitlines() if "stc bench expr" in line]
    assert len(lines) == 10
    assert bench(f"{lines[0]} {TINY} --out again")[0] == 0
    assert "expr " + report.read_csv([tmp_path / "again/expr.csv"])[0]["arguments"] == lines[0]


def test_a_wrong_result_stops_the_run(bench, monkeypatch):
    def spoiled(name, case, operands):
        call = contenders.prepare(name, case, operands)
        return (lambda: call() + 1e-6) if name == contenders.AUTO else call

    monkeypatch.setattr(timing, "prepare", spoiled)
    observers = list(step.observers)
    status, printed = bench(f"small {TINY}")
    assert status == 1 and "stc is wrong" in printed
    assert step.observers == observers


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("expr ij,jk i=3 j=4", "'k'"),
        ("expr ij,jk 3x4 5x6", "'j'"),
        ("expr ij,jk 3x4 4xten", "'ten'"),
        ("expr ij,jk 3x4 4x5 --layouts F", "--layouts"),
        ("large --only nothing", "matrix-4096"),
        ("--peers abacus", "'abacus'"),
        ("plot missing.csv", "missing.csv|matplotlib"),
    ],
)
def test_bad_arguments_name_their_cause(bench, line, cause):
    status, printed = bench(line)
    assert status == 1 and any(word in printed for word in cause.split("|"))


def test_sweep_is_seeded_and_varied():
    swept = list(generate.sweep(3000, 60, 10, seed=1))
    assert swept == list(generate.sweep(3000, 60, 10, seed=1)) != list(generate.sweep(3000, 60, 10, seed=2))
    assert {case.dtype for case in swept} == set(cases.DTYPES)
    assert {layout for case in swept for layout in case.layouts} == set(cases.LAYOUTS)


def test_synthetic_and_ladder_cases_have_the_intended_work():
    for case in generate.synthetic(4096, 8, seed=0):
        volume = {"square": case.x**3, "rank-k": 4096**2 * case.x, "fixed-k": case.x**2 * 1024}[case.group]
        assert math.isclose(case.flops(), 2 * volume)
        assert all(2 <= len(shape) <= 6 for shape in case.shapes)
    assert all(0.8 < case.flops() / (2 * 4096**3) < 1.25 for case in generate.ladder(4096, 5))


def test_the_accuracy_reference_is_exact(rng):
    a, b = rng.normal(size=(3, 200)) * np.logspace(0, -9, 200), rng.normal(size=(200, 2))
    high, low = accuracy.exact_product(a, b)
    for i, j in np.ndindex(high.shape):
        exact = sum(Fraction(x) * Fraction(y) for x, y in zip(a[i], b[:, j], strict=True))
        assert abs(Fraction(high[i, j]) + Fraction(low[i, j]) - exact) < 2**-95


def test_openblas_is_unpinned_in_a_new_process(tmp_path):
    arguments = f"-m stc bench small --only matrix-4 {TINY} --threads 1".split()
    done = run_python(*arguments, cwd=tmp_path, OPENBLAS_L2_SIZE="256")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("geometric mean") == 1


@pytest.mark.slow
def test_the_default_run_checks_and_compares(tmp_path):
    done = run_python("-m", "stc", "bench", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ["GFLOP/s", "agree", *contenders.choose_peers(None)])
    assert not list(tmp_path.iterdir())


def test_planning_times_networks_and_new_shapes(tmp_path):
    done = run_python("-m", "stc", "bench", "planning", "--rounds", "1", "--out", tmp_path)
    rows = report.read_csv([tmp_path / "planning.csv"])
    assert done.returncode == 0 and len(rows) == 12
    assert all(float(row["seconds_per_step"]) > 0 for row in rows)


def test_info_lists_what_the_patch_reaches():
    assert "numpy.einsum, numpy.tensordot, numpy.dot" in info.describe()
