"""Runs the examples of the docstrings, the pages and docs/examples."""

import doctest
import importlib
import re
from pathlib import Path

import pytest
from support import run_python

import stc
import stc_backend

ROOT = Path(__file__).parents[1]
PACKAGE = Path(stc_backend.__file__).parent
OPTIONAL = {
    "cotengra",
    "dask",
    "distributed",
    "cirq",
    "jax",
    "mpi4py",
    "pyscf",
    "quimb",
    "tensorly",
    "torch",
    "xarray",
}
BLOCK = re.compile(r"(?<!<!-- not run -->\n)(?<!<!-- not run -->\n\n)^```python\n(.*?)^```", re.M | re.S)

PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in file.read_text()
]


def run(script, *args):
    """In a process of its own, because an example may patch NumPy or set options for good."""
    done = run_python(script, *args, PYTHONPATH=str(PACKAGE.parent))
    missing = re.search(r"ModuleNotFoundError: No module named '(\w+)'", done.stderr)
    if missing and missing[1] in OPTIONAL:
        pytest.skip(f"needs {missing[1]}")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    if name.startswith(("stc_backend.mpi", "stc_backend.arrays.dask")):
        pytest.importorskip("mpi4py" if "mpi" in name else "dask.array")
    results = doctest.testmod(importlib.import_module(name))
    assert results.attempted and not results.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    run(script)


@pytest.mark.parametrize(
    "command",
    [
        "gccsd.py --basis sto-3g --rounds 1 --cycles 3",
        "peps_norm.py --side 3 --rounds 1",
        "tucker.py --size 40 --rank 4 --rounds 1",
        "circuit.py --qubits 8 --steps 2 --rounds 1",
        "single_calls.py",
        "zero_blocks.py --basis sto-3g --rounds 1",
        "search_cost.py --seconds 0",
        "gram_products.py --entries 20000 --rounds 1",
    ],
)
def test_programs_agree_with_their_unpatched_results(command):
    script, *args = command.split()
    assert run(ROOT / "docs" / "examples" / script, *args)


def test_both_packages_export_the_same_typed_and_documented_names():
    assert stc.__all__ == stc_backend.__all__
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in stc.__all__:
        function = getattr(stc, name)
        assert function is getattr(stc_backend, name)
        assert f"::: {function.__module__}.{name}\n" in reference
    assert all(Path(package.__file__).with_name("py.typed").exists() for package in (stc, stc_backend))
