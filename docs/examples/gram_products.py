"""Gram products of a matrix: NumPy's time over stc's. Both compute only one triangle."""

import argparse
import time
import timeit
from functools import partial
from statistics import median

import numpy as np
from numpy.testing import assert_allclose

import stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--entries", type=int, default=2_000_000, help="of each matrix")
parser.add_argument("--rounds", type=int, default=9)
args = parser.parse_args()


def seconds(call):
    time.sleep(0.12)  # lets OpenBLAS's threads stop spinning
    return min(timeit.repeat(call, number=1, repeat=10))


def ratio(x):
    theirs, ours = partial(np.matmul, x, x.T), partial(stc.matmul, x, x.T)
    assert_allclose(ours(), theirs(), rtol=1e-10)
    return median(seconds(theirs) / seconds(ours) for _ in range(args.rounds))


rng = np.random.default_rng(0)
for rows in 12, 40, 120, 400, 1200:
    x = rng.random((rows, args.entries // rows))
    print(f"{rows:5} rows: {ratio(x):.2f} in C order, {ratio(np.asfortranarray(x)):.2f} in Fortran order")
