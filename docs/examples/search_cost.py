"""What the search for zero blocks costs or saves on data that has none, as a share of the dense time."""

import argparse
import time
from statistics import median

import numpy as np
from numpy.testing import assert_allclose

import stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=3, help="for each figure")
args = parser.parse_args()

rng = np.random.default_rng(0)
PATTERNS = {
    "dense": lambda x: x,
    "after a ReLU": lambda x: np.maximum(x, 0),
    "a triangle": np.triu,
    "5% non-zero": lambda x: x * (rng.random(x.shape) < 0.05),
    "2% non-zero": lambda x: x * (rng.random(x.shape) < 0.02),
    "1% non-zero": lambda x: x * (rng.random(x.shape) < 0.01),
    "a band of 21": lambda x: np.triu(np.tril(x, 10), -10),
}


def seconds(structure, a, b):
    with stc.options(structure=structure):
        start = time.perf_counter()
        stc.matmul(a, b)
        return time.perf_counter() - start


def loss(a, b):
    assert_allclose(stc.matmul(a, b), a @ b, atol=1e-9)
    time.sleep(0.12)  # lets OpenBLAS's threads stop spinning
    ratios, end = [], time.perf_counter() + args.seconds
    while not ratios or time.perf_counter() < end:
        turns = [seconds(structure, a, b) for structure in ("dense", "auto", "auto", "dense")]
        ratios.append((turns[1] + turns[2]) / (turns[0] + turns[3]))
    return median(ratios) - 1


for name, pattern in PATTERNS.items():
    losses = {side: loss(*map(pattern, rng.normal(size=(2, side, side)))) for side in (300, 1000)}
    print(f"{name:13}", *(f"{share:6.1%} at {side} a side" for side, share in losses.items()))
