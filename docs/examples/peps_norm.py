"""The exact norm of a random PEPS, a two-dimensional tensor network, contracted by quimb."""

import argparse

import numpy as np
import quimb.tensor as qtn
from compare import compare

import stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=5)
parser.add_argument("--bond", type=int, default=4)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()

entries = np.random.default_rng(0).standard_normal
network = qtn.PEPS.from_fill_fn(entries, args.side, args.side, args.bond).make_norm()
tree = network.contraction_tree(optimize="greedy")  # every version follows this order
print(f"{network.num_tensors} tensors, {2 * tree.contraction_cost():.1e} flops")


def patched() -> float:
    with stc.patch():
        return network.contract(optimize=tree)


versions = {
    "quimb": lambda: network.contract(optimize=tree),
    'backend="stc"': lambda: network.contract(optimize=tree, backend="stc"),
    "patch()": patched,
}
compare(versions, args.rounds, rtol=1e-10)
