"""What the search for zero blocks costs where it finds none, as a share of the time without it."""

import time
from statistics import median

import numpy as np

import stc

rng = np.random.default_rng(0)
PATTERNS = {
    "dense": lambda x: x,
    "after a ReLU": lambda x: np.maximum(x, 0),
    "a triangle": np.triu,
    "5% non-zero": lambda x: x * (rng.random(x.shape) < 0.05),
    "2% non-zero": lambda x: x * (rng.random(x.shape) < 0.02),
    "a band of 21": lambda x: np.triu(np.tril(x, 10), -10),
}


def seconds(structure, a, b):
    with stc.options(structure=structure):
        start = time.perf_counter()
        stc.matmul(a, b)
        return time.perf_counter() - start


def loss(a, b):
    assert not stc.explain("ik,kj->ij", a, b).steps[0].structure
    ratios, end = [], time.perf_counter() + 3
    while time.perf_counter() < end:
        turns = [seconds(structure, a, b) for structure in ("dense", "auto", "auto", "dense")]
        ratios.append((turns[1] + turns[2]) / (turns[0] + turns[3]))
    return median(ratios) - 1


for name, pattern in PATTERNS.items():
    losses = {side: loss(*map(pattern, rng.normal(size=(2, side, side)))) for side in (300, 1000)}
    print(f"{name:13}", *(f"{share:6.1%} at {side} a side" for side, share in losses.items()))
