import json
import os
import re
import textwrap
from pathlib import Path

import pytest
from support import run_python

import stc
from stc_backend import native

WHO_AM_I = """
    import atexit, json, pickle, sys
    class Mine: pass
    def last_words(file=__file__, cached="__cached__" in dir()):
        pickle.dumps(Mine())
        print(json.dumps([sys.argv, sys.path[0], __name__, file, cached, __package__, sorted(dir(Mine))]))
    atexit.register(last_words)
    assert sys.modules["__main__"].Mine is Mine
    sys.exit(7)
"""


@pytest.fixture
def python(tmp_path):
    """Runs Python in a folder that holds `source` as program.py and as app/__main__.py."""

    def run(source, *args):
        (tmp_path / "app").mkdir(exist_ok=True)
        for name in "program.py", "app/__main__.py":
            (tmp_path / name).write_text(textwrap.dedent(source))
        return run_python(*args, cwd=tmp_path, PYTHONPATH=str(Path(stc.__file__).parents[1]))

    return run


@pytest.mark.parametrize(
    "program", [["program.py"], ["app/__main__.py"], ["app"], ["-m", "program"], ["-m", "app"]]
)
def test_the_program_sees_what_python_would_show_it(python, program):
    args = [*program, "--report", "-m", "--a", "--", "-h", "two words"]
    plain, patched = python(WHO_AM_I, *args), python(WHO_AM_I, "-m", "stc", "run", *args)
    assert (patched.returncode, patched.stderr) == (7, "")
    assert json.loads(patched.stdout) == json.loads(plain.stdout)


@pytest.mark.parametrize("source", ["1 / 0", "def (", "raise SystemExit('no luck')"])
def test_failures_read_as_under_python(python, source):
    plain, patched = python(source, "program.py"), python(source, "-m", "stc", "run", "program.py")
    assert (patched.returncode, patched.stderr) == (1, plain.stderr)


def test_flags_set_accuracy_and_threads(python):
    source = (
        "from stc_backend import settings; print(settings.current().accuracy, settings.get_num_threads())"
    )
    done = python(source, "-m", "stc", "run", "--accuracy", "normwise", "--threads", "3", "program.py")
    assert done.stdout.split() == ["normwise", "3"]


def test_the_report_names_calls_algorithm_and_guard_even_after_a_failure(python):
    source = """
        import numpy as np
        from numpy import einsum
        from stc_backend import settings
        dense = np.random.default_rng(0).random((256, 256))
        with settings.force(strassen=True):
            for _ in range(3):
                einsum("ij,jk->ik", dense, dense)
            einsum("ab,bc->ac", np.eye(256), np.eye(256))
        raise SystemExit(3)
    """
    done = python(source, "-m", "stc", "run", "--report", "program.py")
    rows = {line.split()[0]: line for line in done.stderr.splitlines() if line}
    assert done.returncode == 3
    assert rows["ij,jk->ik"].split()[1:9] == ["1", "x", "256", "x", "256", "x", "256", "3"]
    assert "classical" not in rows["ij,jk->ik"] and "kept Strassen out" not in rows["ij,jk->ik"]
    assert "classical" in rows["ab,bc->ac"] and "kept Strassen out" in rows["ab,bc->ac"]
    assert "75% of their flops took Strassen, and the guard kept it out of 25%" in rows["stc:"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "name a script"),
        (["missing.py"], "can't open file 'missing.py'"),
        (["-m", "missing"], "No module named missing"),
        (["--threads", "0", "program.py"], "positive integer"),
    ],
)
def test_bad_command_lines_name_the_cause(python, args, message):
    done = python("print('ran')", "-m", "stc", "run", *args)
    assert done.returncode and not done.stdout
    assert message in done.stderr and "Traceback" not in done.stderr


def test_the_program_starts_before_numpy_and_may_bring_modules_of_any_name(python, tmp_path):
    own = ["statistics", "argparse", "json", "dataclasses", "decimal", "random", "threadpoolctl"]
    for name in own:
        (tmp_path / f"{name}.py").write_text("MINE = True")
    source = f"""
        import os, sys
        assert not {{"numpy", "_stc_native"}} & set(sys.modules)
        os.environ["OMP_NUM_THREADS"] = "1"
        import numpy as np, stc
        from stc_backend.step import observers
        observers.append(lambda report, seconds: print(report.threads))
        np.einsum("ij,jk", np.ones((400, 400)), np.ones((400, 400)))
        assert all(__import__(name).MINE for name in {own[:-1]})
    """
    done = python(source, "-m", "stc", "run", "program.py")
    assert (done.stdout, done.stderr) == ("1\n", "")


def test_a_compiled_program_runs(python, tmp_path):
    python("print(__name__, __file__[-4:])", "-m", "compileall", "-b", "program.py")
    assert python("", "-m", "stc", "run", "program.pyc").stdout == "__main__ .pyc\n"


def test_short_spins_are_only_defaults_and_threadpoolctl_sees_stc(python, monkeypatch):
    monkeypatch.setenv("OPENBLAS_THREAD_TIMEOUT", "25")
    monkeypatch.delenv("GOMP_SPINCOUNT", raising=False)
    source = """
        import os, threadpoolctl, stc
        with threadpoolctl.threadpool_limits(5):
            print(os.environ["OPENBLAS_THREAD_TIMEOUT"], os.environ["GOMP_SPINCOUNT"], stc.get_num_threads())
    """
    assert python(source, "-m", "stc", "run", "program.py").stdout.split() == ["25", "10000", "5"]


def test_recycled_arrays_behave_as_any_other(python):
    source = """
        import numpy as np
        x = np.ones(10**6)
        address = x.ctypes.data
        del x
        x = np.empty(10**6)
        assert x.ctypes.data == address and np._core.multiarray.get_handler_name(x) == "stc"
        del x
        assert not np.zeros(10**6).any()
        x = np.arange(10.0)
        for size in 10**6, 5 * 10**6, 20:
            x.resize(size, refcheck=False)
            assert x.sum() == 45
        x = np.arange(10**6)
        x.resize(10, refcheck=False)
        assert x.sum() == 45 and np.fromiter(range(10**6), int)[-1] == 10**6 - 1
    """
    assert python(source, "-m", "stc", "run", "program.py").stderr == ""


WORKERS = {
    "fork": "import multiprocessing as m\n    with m.get_context('fork').Pool(2) as p: p.map(work, range(4))",
    "spawn": "import multiprocessing as m\n"
    "    with m.get_context('spawn').Pool(2) as p: p.map(work, [0] * 4)",
    "joblib": "import joblib as j\n    j.Parallel(2)(j.delayed(work)(n) for n in range(4))",
    "distributed": "from stc_backend.commands.bench.scaling_dask import local_cluster\n"
    "    with local_cluster(2) as c: c.gather(c.map(work, range(4)))",
}


@pytest.mark.parametrize("kind", WORKERS)
def test_workers_run_patched_and_are_counted(python, kind):
    if kind in ("joblib", "distributed"):
        pytest.importorskip(kind)
    source = f"""import numpy as np
def work(number):
    return np.einsum("ij,jk->ik", np.ones((99, 99)), np.ones((99, 99)))[0, 0]
if __name__ == "__main__":
    work(0)
    {WORKERS[kind]}
"""
    report = python(source, "-m", "stc", "run", "--report", "program.py").stderr
    assert "stc: 5 contractions" in report and "program.py:3" in report and "processes" in report


def test_a_workers_own_sitecustomize_still_runs(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("MINE = 1")
    child = "import sitecustomize; print(sitecustomize.MINE)"
    (tmp_path / "program.py").write_text(
        f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    )
    search = os.pathsep.join([str(tmp_path), str(Path(stc.__file__).parents[1])])
    done = run_python("-m", "stc", "run", tmp_path / "program.py", PYTHONPATH=search)
    assert done.stdout.split()[0] == "1" and not done.stderr


def test_the_report_says_what_stayed_and_the_check_compares(python):
    source = """
        import numpy as np
        a, b, out = *map(np.random.default_rng(0).random, [(90, 2000), (2000, 90)]), np.empty((90, 90))
        for _ in range(4):
            np.einsum("ij,jk->ik", a, b, out=out)  # stc sums so long a j in blocks, and rounds otherwise
        np.einsum("i,i", a[0], a[0])
        np.einsum("ij,jk", a.astype(int), b.astype(int))
        assert np.allclose(out, a @ b)
    """
    done = python(source, "-m", "stc", "run", "--report", "--check", "program.py")
    assert done.returncode == 0
    assert re.search(r"numpy.einsum .*program.py:6 +too small", done.stderr)
    assert re.search(r"numpy.einsum .*program.py:7 +stc does not take", done.stderr)
    assert re.search(r"wall time: .* \d+% in contractions", done.stderr)
    assert re.search(r"numpy.einsum +ij,jk->ik 90x2000 2000x90 +2 ", done.stderr)
    assert 0 < float(re.search(r"largest difference is (\S+)", done.stderr)[1]) < 1e-14


def test_pyscfs_old_openblas_gets_its_avx2_kernels_and_no_other_library_is_told(python):
    pytest.importorskip("pyscf")
    if "avx2" not in native.usable_kernels():
        pytest.skip("needs AVX2")
    source = """
        import os, pyscf, threadpoolctl
        pools = [pool for pool in threadpoolctl.threadpool_info() if pool["version"] == "0.3.3"]
        named = os.environ.get("OPENBLAS_CORETYPE")
        print(named, all(named or pool["architecture"] == "Haswell" for pool in pools))
    """
    done = python(source, "-m", "stc", "run", "program.py")
    assert done.stdout.split() == [str(os.environ.get("OPENBLAS_CORETYPE")), "True"]
