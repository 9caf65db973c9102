"""PySCF's spin-orbital CCSD on the nitrogen molecule, with and without `stc.patch()`."""

import argparse

from compare import compare
from pyscf import cc, gto, lib, scf

import stc
from stc_backend import step
from stc_backend.integrations.totals import Report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--basis", default="cc-pvdz")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--cycles", type=int, default=50, help="stop after so many iterations")
args = parser.parse_args()

molecule = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis=args.basis, verbose=0, max_memory=16_000)
hartree_fock = scf.RHF(molecule).run().to_ghf()
reports = {"guarded": Report(), "normwise": Report()}


def correlation_energy() -> float:
    """The whole calculation after Hartree-Fock, the transformation of the integrals included."""
    return cc.GCCSD(hartree_fock).run(max_cycle=args.cycles).e_corr


def unpatched(engine: str | None) -> float:
    default, lib.numpy_helper.EINSUM_BACKEND = lib.numpy_helper.EINSUM_BACKEND, engine
    try:
        return correlation_energy()
    finally:
        lib.numpy_helper.EINSUM_BACKEND = default


def patched(accuracy: str) -> float:
    reports[accuracy] = Report()
    step.observers.append(reports[accuracy].record)
    try:
        with stc.patch(), stc.options(accuracy=accuracy):
            return correlation_energy()
    finally:
        step.observers.pop()


versions = {"PySCF": lambda: unpatched(None)}
if lib.numpy_helper.EINSUM_BACKEND == "pytblis":  # PySCF prefers it where it is installed
    versions["PySCF with pytblis"] = lambda: unpatched("pytblis")
versions["patch(), guarded"] = lambda: patched("guarded")
versions["patch(), normwise"] = lambda: patched("normwise")
compare(versions, args.rounds, atol=1e-9)
for accuracy, report in reports.items():
    print(f"\n{accuracy}:\n{report}")
