import json
import textwrap
from pathlib import Path

import pytest
from support import run_python

import stc

WHO_AM_I = """
    import atexit, json, pickle, sys
    class Mine: pass
    def last_words():
        pickle.dumps(Mine())
        print(json.dumps([sys.argv, sys.path[0], __name__, __file__, __package__, sorted(dir(Mine))]))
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
