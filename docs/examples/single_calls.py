"""Single NumPy calls, from tiny to large, with and without `stc.patch()`."""

import time
import timeit

import numpy as np
from numpy.testing import assert_allclose

import stc

CALLS = [
    ("np.einsum('ij,jk->ik', a, b)", (4, 4), (4, 4)),
    ("np.tensordot(a, b, 1)", (4, 4), (4, 4)),
    ("np.einsum('i,i', a, b)", (1000,), (1000,)),
    ("a @ b", (52, 52), (52, 52)),
    ("np.einsum('ij,jk->ik', a, b)", (64, 64), (64, 64)),
    ("np.tensordot(a, b, 1)", (64, 64), (64, 64)),
    ("np.einsum('ijk,kjl->li', a, b)", (300, 20, 200), (200, 20, 250)),
    ("np.tensordot(a, b, ([2, 1], [0, 1]))", (300, 20, 200), (200, 20, 250)),
]


def measure(call: str, names: dict[str, object]) -> tuple[float, np.ndarray]:
    """Seconds per call, over about 20 ms, and the result."""
    result, timer = eval(call, names), timeit.Timer(call, globals=names)
    count = int(0.02 / timer.timeit(1)) + 1
    return timer.timeit(count) / count, result


rng = np.random.default_rng(0)
for call, shape_a, shape_b in CALLS:
    names = {"np": np, "a": rng.random(shape_a), "b": rng.random(shape_b)}
    plain = patched = float("inf")
    for _ in range(3):
        seconds, expected = measure(call, names)
        plain = min(plain, seconds)
        time.sleep(0.12)  # lets OpenBLAS's threads stop spinning
        with stc.patch():
            seconds, result = measure(call, names)
        patched = min(patched, seconds)
        assert_allclose(result, expected, rtol=1e-12)
    print(f"{call:38}{shape_a!s:16}{plain * 1e6:10.1f} us{patched * 1e6:10.1f} us{plain / patched:7.2f}x")
