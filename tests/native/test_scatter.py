"""Scatter and block-scatter vectors."""

import numpy as np
import pytest
from _stc_native import ffi, lib

from stc_backend import settings
from stc_backend.core import plan
from stc_backend.core.subscripts import parse

A, B, C = range(3)


def scatter(bundle, operand, lanes, itemsize):
    """A bundle's scatter vector and block-scatter vector in one operand, as the kernels see them."""
    offsets, runs = ffi.new("int64_t[]", bundle.size), ffi.new("uint32_t[]", -(-bundle.size // lanes))
    lib.stc_scatter(ffi.addressof(bundle), operand, 0, bundle.size, offsets)
    lib.stc_block_scatter(offsets, bundle.size, lanes, itemsize, runs)
    return list(offsets), list(runs)


def table_counts(levels, three_real, scheme=lib.STC_222):
    counts = lib.stc_count_table((levels, scheme, three_real))
    return counts.products, *counts.blocks


def test_the_papers_worked_example():
    """C_abc += A_dca B_db in column-major order, with a = 4, b = d = 8 and c = 2."""
    a, b, c = (np.empty(shape, order="F") for shape in [(8, 2, 4), (8, 8), (4, 8, 2)])
    with settings.override(algorithm="abc"):
        found = plan.of_expression(parse("dca,db->abc", [a.shape, b.shape]), (a, b), c.dtype, c)
    step = found.described.nodes.choices.variants
    m, n, k = step.m, step.n, step.k

    def elements(bundle, operand):
        return [offset // 8 for offset in scatter(bundle, operand, 4, 8)[0]]

    assert step.batch.size == 1
    assert elements(m, C) == [0, 1, 2, 3, 32, 33, 34, 35]
    assert elements(n, C) == [0, 4, 8, 12, 16, 20, 24, 28]
    assert elements(m, A) == [0, 16, 32, 48, 8, 24, 40, 56]
    assert elements(k, A) == elements(k, B) == list(range(8))
    assert elements(n, B) == list(range(0, 64, 8))
    assert scatter(m, C, 4, 8)[1] == [0b10001, 0b10001]  # one run of four in each block
    assert scatter(m, A, 4, 8)[1] == [0b11111, 0b11111]  # no two neighbours
    assert scatter(m, C, 8, 8)[1] == [0b100010001]  # two runs


@pytest.mark.parametrize(("width", "height"), [(8, 6), (9, 7), (5, 2)])
def test_tiles_cover_a_ragged_plane_once(width, height):
    axes = ffi.new("stc_axis[]", [(width, (1, 0, 0)), (height, (100, 0, 0)), (2, (10000, 0, 0))])
    offsets, _ = scatter(ffi.new("stc_bundle *", (axes, 3, width * height * 2, (4, 3)))[0], A, 4, 1)
    points = [(z, y, x) for z in range(2) for y in range(height) for x in range(width)]
    points.sort(key=lambda p: (p[0], p[1] // 3, p[2] // 4, p[1], p[2]))
    assert offsets == [10000 * z + 100 * y + x for z, y, x in points]


def test_counts_come_from_the_tables():
    assert table_counts(0, False) == (1, 1, 1, 1)
    assert table_counts(1, False) == (7, 12, 12, 12)
    assert table_counts(2, False) == (49, 144, 144, 144)
    assert table_counts(1, True) == (21, 36, 36, 36)
    assert table_counts(1, False, lib.STC_323) == (15, 32, 32, 30)
    assert table_counts(1, False, lib.STC_233) == (15, 32, 30, 32)
    assert table_counts(1, False, lib.STC_332) == (15, 30, 32, 32)
