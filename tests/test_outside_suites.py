"""The test suites that our clients install, run on stc."""

import re

import pytest
from support import run_python

SUITES = {
    "numpy": ["numpy._core.tests.test_einsum"],
    "opt_einsum": [f"opt_einsum.tests.test_{name}" for name in ("contract", "edge_cases", "input", "blas")],
    "patched einsum": [
        "numpy._core.tests.test_einsum",
        "numpy._core.tests.test_numeric",
        "numpy._core.tests.test_multiarray",
        "-k",
        "(einsum or Tensordot or TestDot or TestMatmul or TestInner) and not huge and not big_stride",
    ],
    "patched linalg": ["numpy.linalg.tests.test_linalg", "-m", "not slow"],
    "patched opt_einsum": [f"opt_einsum.tests.test_{name}" for name in ("contract", "edge_cases", "blas")],
    "patched tensorly": [
        "tensorly.tenalg",
        "tensorly.tests.test_cp_tensor",
        "tensorly.tests.test_tucker_tensor",
    ],
}


@pytest.mark.parametrize(
    ("library", "forced"),
    [
        ("numpy", "abc-2"),
        ("patched einsum", "auto"),
        *(
            pytest.param(f"patched {name}", "auto", marks=pytest.mark.slow)
            for name in ("linalg", "opt_einsum", "tensorly")
        ),
        pytest.param("numpy", "classical", marks=pytest.mark.slow),
        pytest.param("opt_einsum", "abc-2", marks=pytest.mark.slow),
        pytest.param("opt_einsum", "classical", marks=pytest.mark.slow),
    ],
)
def test_installed_suite_passes(library, forced, tmp_path):
    if "tensorly" in library:
        pytest.importorskip("tensorly")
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
    assert int(re.search(r"steps in C: (\d+)", done.stdout)[1]) > (100 if "patched" in library else 500)
