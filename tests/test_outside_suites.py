"""The test suites that NumPy and opt_einsum install, run on stc."""

import re

import pytest
from support import run_python

SUITES = {
    "numpy": ["numpy._core.tests.test_einsum"],
    "opt_einsum": [f"opt_einsum.tests.test_{name}" for name in ("contract", "edge_cases", "input", "blas")],
}


@pytest.mark.parametrize(
    ("library", "forced"),
    [
        ("numpy", "abc-2"),
        pytest.param("numpy", "classical", marks=pytest.mark.slow),
        pytest.param("opt_einsum", "abc-2", marks=pytest.mark.slow),
        pytest.param("opt_einsum", "classical", marks=pytest.mark.slow),
    ],
)
def test_installed_suite_passes(library, forced, tmp_path):
    arguments = [
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "outside_plugin",
        "-p",
        "no:cacheprovider",
        "--pyargs",
    ]
    done = run_python(
        *arguments, *SUITES[library], cwd=tmp_path, timeout=1200, SUITE_LIBRARY=library, SUITE_VARIANT=forced
    )
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr
    assert int(re.search(r"steps in C: (\d+)", done.stdout)[1]) > 500
