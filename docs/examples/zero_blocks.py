"""Zero blocks in PySCF's spin-orbital CCSD of water: the time in contractions, and one operand's pattern."""

import argparse

import numpy as np
from pyscf import cc, gto, scf

import stc
from stc_backend import step

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--basis", default="aug-cc-pvdz")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--plot", metavar="IMAGE", help="draw the amplitudes' pattern; needs matplotlib")
args = parser.parse_args()

molecule = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis=args.basis, verbose=0)
hartree_fock = scf.RHF(molecule).run(conv_tol=1e-11).to_ghf()
seconds: list[float] = []
step.observers.append(lambda report, taken: seconds.append(taken))
best, solvers = {}, {}
for structure in ("dense", "auto") * args.rounds:
    seconds.clear()
    with stc.patch(), stc.options(structure=structure):
        solvers[structure] = cc.GCCSD(hartree_fock).run(max_cycle=3)
    best[structure] = min(best.get(structure, np.inf), sum(seconds))
difference = abs(solvers["auto"].e_corr - solvers["dense"].e_corr)
assert difference < 1e-10
print(f"in contractions: {best['dense']:.3f} s dense, {best['auto']:.3f} s auto, {difference:.0e} apart")

if args.plot:
    import matplotlib.pyplot as plt
    from scipy.sparse import bmat, csgraph, csr_array

    amplitudes = solvers["auto"].t2.transpose(0, 2, 1, 3)
    pattern = amplitudes.reshape(amplitudes.shape[0] * amplitudes.shape[1], -1) != 0
    graph = bmat([[None, csr_array(pattern)], [csr_array(pattern.T), None]])
    rows, columns = (
        np.argsort(x, kind="stable") for x in np.split(csgraph.connected_components(graph)[1], 2)
    )
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
    for panel, shown, title in zip(
        panels, (pattern, pattern[rows][:, columns]), ("as stored", "grouped"), strict=True
    ):
        panel.imshow(shown, cmap="Greys", interpolation="nearest")
        panel.set(title=f"Non-zero amplitudes, {title}", xlabel="(j, b)", ylabel="(i, a)")
    figure.savefig(args.plot, dpi=110)
