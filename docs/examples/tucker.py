"""TensorLy's Tucker decomposition of a noisy low-rank tensor."""

import argparse

import numpy as np
import tensorly as tl
from compare import compare
from tensorly.decomposition import tucker

import stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=250)
parser.add_argument("--rank", type=int, default=16)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()

shape, ranks = [args.size] * 3, [args.rank] * 3
tensor = tl.random.random_tucker(shape, ranks, full=True, orthogonal=True, random_state=0)
tensor += 0.01 * tensor.std() * np.random.default_rng(0).standard_normal(shape)


def singular_values(algebra: str) -> np.ndarray:
    """Those of the core's first unfolding, which do not depend on the factors' signs."""
    tl.tenalg.set_backend(algebra)
    core, _ = tucker(tensor, ranks, init="random", n_iter_max=10, tol=0, random_state=0)
    return np.linalg.svd(tl.unfold(core, 0), compute_uv=False)


def patched(algebra: str) -> np.ndarray:
    with stc.patch():
        return singular_values(algebra)


# Unpatched, the "einsum" algebra would be a plain loop over every index. "core" is TensorLy's default.
versions = {
    "TensorLy": lambda: singular_values("core"),
    "patch()": lambda: patched("core"),
    "patch(), einsum algebra": lambda: patched("einsum"),
}
compare(versions, args.rounds, rtol=1e-9)
