"""Scatter and block-scatter vectors."""

import numpy as np
import pytest

from stc_backend import native
from stc_backend.layout import layout_of
from stc_backend.lowering import A, Axis, B, Bundle, C, by_stride, lower, merge
from stc_backend.subscripts import parse


def test_the_papers_worked_example():
    """C_abc += A_dca B_db in column-major order, with a = 4, b = d = 8 and c = 2."""
    a, b, c = (np.empty(shape, order="F") for shape in [(8, 2, 4), (8, 8), (4, 8, 2)])
    problem = lower(
        parse("dca,db->abc", [a.shape, b.shape]), [layout_of(a), layout_of(b)], c.dtype, layout_of(c)
    )
    batch, m, n = problem.split_kept()
    m, n, k = merge(by_stride(m, C)), merge(n), merge(problem.summed)

    def elements(bundle, operand):
        return [offset // 8 for offset in native.scatter(bundle, operand, 4, 8)[0]]

    assert not batch
    assert elements(m, C) == [0, 1, 2, 3, 32, 33, 34, 35]
    assert elements(n, C) == [0, 4, 8, 12, 16, 20, 24, 28]
    assert elements(m, A) == [0, 16, 32, 48, 8, 24, 40, 56]
    assert elements(k, A) == elements(k, B) == list(range(8))
    assert elements(n, B) == list(range(0, 64, 8))
    assert native.scatter(m, C, 4, 8)[1] == [0b10001, 0b10001]  # one run of four in each block
    assert native.scatter(m, A, 4, 8)[1] == [0b11111, 0b11111]  # no two neighbours
    assert native.scatter(m, C, 8, 8)[1] == [0b100010001]  # two runs


@pytest.mark.parametrize(("width", "height"), [(8, 6), (9, 7), (5, 2)])
def test_tiles_cover_a_ragged_plane_once(width, height):
    axes = Axis(width, (1, 0, 0)), Axis(height, (100, 0, 0)), Axis(2, (10000, 0, 0))
    offsets, _ = native.scatter(Bundle(axes, width * height * 2, (4, 3)), A, 4, 1)
    points = [(z, y, x) for z in range(2) for y in range(height) for x in range(width)]
    points.sort(key=lambda p: (p[0], p[1] // 3, p[2] // 4, p[1], p[2]))
    assert offsets == [10000 * z + 100 * y + x for z, y, x in points]


def test_counts_come_from_the_tables():
    assert native.table_counts(0, False) == (1, 1, 1, 1)
    assert native.table_counts(1, False) == (7, 12, 12, 12)
    assert native.table_counts(2, False) == (49, 144, 144, 144)
    assert native.table_counts(1, True) == (21, 36, 36, 36)
