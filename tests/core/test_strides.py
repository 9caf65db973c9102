"""Operands that repeat their memory, by broadcasting or in overlapping windows, on every route."""

import math

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check
from numpy.lib.stride_tricks import as_strided
from support import DTYPES, integers

import stc
from stc_backend import settings

ANY_ROUTE = [{}, *ROUTES.values()]
MOST_TERMS = 300_000  # keeps float32 exact


def repeating(rng, shape, dtype):
    """Small integers whose axes are dense, padded, spaced, reversed, broadcast or overlapping."""
    strides, span = [0] * len(shape), 1
    for axis in rng.permutation(len(shape)):
        padded = span + (200 if math.prod(shape) < MOST_TERMS // 20 or span > 200 else 1)
        strides[axis] = int(rng.choice([span, span, span, 2 * span, padded, -span, 0, 0, 1]))
        span = max(span, abs(strides[axis]) * shape[axis])
    reaches = [stride * (length - 1) for stride, length in zip(strides, shape, strict=True)]
    memory = integers(rng, 1 + sum(map(abs, reaches)), dtype)
    first = -sum(reach for reach in reaches if reach < 0)
    return as_strided(memory[first:], shape, [stride * memory.itemsize for stride in strides])


def random_step(rng, dtype):
    """Each label is in any operands, so there are also sums over one operand, and elementwise products."""
    lengths, terms = {}, [[], [], []]
    for label in "abcde"[: rng.integers(1, 6)]:
        length = round(2 ** rng.uniform(1, rng.choice([4, 7, 11])))
        lengths[label] = min(length, MOST_TERMS // math.prod(lengths.values()))
        for place in [(0,), (1,), (0, 1), (0, 1), (0, 2), (1, 2), (0, 1, 2), (0, 1, 2)][rng.integers(8)]:
            terms[place].insert(rng.integers(len(terms[place]) + 1), label)
    a, b, c = map("".join, terms)
    return f"{a},{b}->{c}", *(repeating(rng, [lengths[x] for x in term], dtype) for term in (a, b))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("tiny_threads")
def test_random_strides(kernel, dtype):
    rng = np.random.default_rng([DTYPES.index(dtype), len(kernel)])
    for _ in range(40):
        step = random_step(rng, dtype)
        for route in ANY_ROUTE:
            with settings.override(kernel=kernel, threads=int(rng.integers(1, 4))), settings.force(**route):
                check(rng, *step)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("route", ANY_ROUTE)
@pytest.mark.parametrize("depth", [9, 40, 300, 3000])
def test_both_operands_are_broadcast_along_the_result(rng, kernel, route, depth):
    table = integers(rng, (depth, 200))
    a, b = (np.broadcast_to(table[:, column, None], (depth, 77)) for column in (0, 1))
    with settings.override(kernel=kernel), settings.force(**route):
        check(rng, "ki,ki->i", a, b)
        np.testing.assert_array_equal(stc.einsum("ki->i", a), a.sum(0), strict=True)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("route", ANY_ROUTE)
@pytest.mark.usefixtures("tiny_threads")
def test_the_shorter_side_is_an_axis_that_neither_operand_has(rng, kernel, route):
    for rows, depth in (7, 30000), (200, 9):
        a, b = integers(rng, depth), np.broadcast_to(integers(rng, (rows, depth)), (3, rows, depth))
        with settings.override(kernel=kernel, threads=2), settings.force(**route):
            ran = check(rng, "k,ijk->ij", a, b)
        assert "dot tiles" not in ran.route  # which needs two columns


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.usefixtures("small_blocks")
def test_a_broadcast_sum_whose_last_block_has_one_term(rng, kernel, dtype):
    with settings.override(kernel=kernel, threads=1), settings.force(routes=4):
        for depth in range(2, 300):
            a = np.broadcast_to(integers(rng, depth, dtype), (5, depth))
            np.testing.assert_array_equal(stc.einsum("ik->i", a), a.sum(1), strict=True)
