"""The worst data known for the guard, pushed to the very edge of what it admits.

Each row is constant within a block of k, so that a sum rounds the same way again and again.
"""

import numpy as np
import pytest
from exact import PAIRED_KERNELS
from support import assert_within_promise, prefer_strassen

import stc
from stc_backend import native
from stc_backend.settings import force, override

N, K = 256, 2048


def constant_blocks(rng, levels, signed):
    """Four N x K matrices."""
    values = rng.uniform(1, 1.03, (4, N, 2**levels))
    if signed:
        values *= rng.choice([-1, 1], values.shape)
    return np.repeat(values, K >> levels, axis=2)


def check_at_the_edge(make_operands, is_wanted):
    """Finds the largest factor at which the guard still admits the wanted variant, and runs it."""

    def admits(factor):
        return is_wanted(stc.explain("ij,jk", *make_operands(factor)).steps[0])

    admitted, refused = 1.0, 1000.0
    assert admits(admitted) and not admits(refused)
    while refused > 1.03 * admitted:
        middle = (admitted * refused) ** 0.5
        admitted, refused = (middle, refused) if admits(middle) else (admitted, middle)
    a, b = make_operands(admitted)
    assert_within_promise(stc.einsum("ij,jk", a, b), a, b)


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("levels", [1, 2])
def test_small_rows_beside_large_ones(rng, levels, dtype):
    w, x, y, z = constant_blocks(rng, levels, signed="float" in dtype)
    a, b = np.array((w, 1.3 * x) if "float" in dtype else (w + 1j * x, y + 1j * z), dtype)
    # Strassen adds up the rows that have the same place in each block. One of each such set is small.
    small = np.arange(N) // (N >> levels) == np.arange(N) % 2**levels
    with prefer_strassen(), stc.options(levels=levels):
        check_at_the_edge(
            lambda factor: (np.where(small[:, None], a / factor, a), b.T), lambda step: step.levels == levels
        )


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("scheme", [1, 2, 3])
@pytest.mark.parametrize("side", ["rows", "columns"])
def test_small_lines_beside_large_ones_in_thirds(rng, scheme, side, dtype):
    depth, lines = 1536, 264  # which halves and thirds divide
    k = int(native.SCHEMES[scheme].split("x")[1])
    values = rng.uniform(1, 1.03, (4, lines, k)) * rng.choice(
        [-1, 1] if "float" in dtype else [1], (4, lines, k)
    )
    w, x, y, z = np.repeat(values, depth // k, axis=2)
    a, b = np.array((w, 1.3 * x) if "float" in dtype else (w + 1j * x, y + 1j * z), dtype)
    # Line i is small in block i mod 6 of the sixths, which gives each half and each third its turn.
    small = (np.arange(lines) // (lines // 6) == np.arange(lines) % 6)[:, None]

    def operands(factor):
        shrunk = np.where(small, a / factor, a)
        return (shrunk, b.T) if side == "rows" else (b, shrunk.T)

    with force(strassen=True, scheme=scheme):
        check_at_the_edge(operands, lambda step: native.SCHEMES[scheme] in step.route)


@pytest.mark.parametrize("levels", [0, 1, 2])
def test_three_real_products_keep_a_small_imaginary_part(rng, levels):
    w, x, y, z = constant_blocks(rng, levels, signed=True)
    with force(strassen=True, three_real=True), stc.options(levels=levels or 1):
        check_at_the_edge(
            lambda factor: (w + 1j * x / factor, (y + 1j * z / factor).T),
            lambda step: "3 real" in step.route and step.levels >= levels,
        )


@pytest.mark.parametrize("kernel", PAIRED_KERNELS)
@pytest.mark.parametrize("turns", [1, -1])  # the factor from one index of k to the next
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("levels", [0, 1, 2])
@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize("imbalance", [1.41, 1 / 1.41])  # the most that a power of two leaves
def test_small_lines_in_paired_products(rng, imbalance, side, levels, dtype, turns, kernel):
    w, x, y, z = constant_blocks(rng, levels, signed="float" in dtype) * turns ** np.arange(K)
    a, b = np.array((w, imbalance * x) if "float" in dtype else (w + 1j * x, imbalance * (y + 1j * z)), dtype)
    small = (np.arange(N) // (N // 4) == np.arange(N) % 4)[:, None]

    def operands(factor):
        shrunk = np.where(small, a / factor, a)
        return (shrunk, b.T) if side == "rows" else (b, shrunk.T)

    with override(kernel=kernel), force(strassen=True, paired=True, variants=3 << 3 * levels):
        check_at_the_edge(operands, lambda step: "paired" in step.route)
