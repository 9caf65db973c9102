"""How threads share a step out, whichever CPU runs the tests."""

import numpy as np
import pytest
from exact import KERNELS, ROUTES, check, step_of
from support import DTYPES, assert_same, integers

import stc
from stc_backend import native, settings
from stc_backend.core import layout

CACHES = (32 << 10, 512 << 10, 32 << 20)


@pytest.fixture(params=KERNELS)
def each_kernel(request):
    with (
        settings.override(kernel=request.param, threads=2, algorithm="classical"),
        settings.force(threads=True, caches=CACHES, **ROUTES["packed"]),
    ):
        yield native.KERNELS[request.param]


def parts_of(subscripts, a, b, out=None):
    """Those of the batch, and of m and n together. None if the threads share each slice."""
    _plan, step = step_of(subscripts, a, b, out)
    return None if step.shared else (step.batch_parts, step.m_parts * step.n_parts)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("is_intel", [False, True])
def test_on_amd_each_thread_packs_a_short_step_for_itself(rng, pretend, each_kernel, is_intel, dtype):
    pretend(few_streams=is_intel, split_vectors=False)
    is_amd = each_kernel.vector_bytes >= 32 and not is_intel
    for m, n, k in (101, 93, 70), (451, 67, 69), (75, 83, 250):
        a, b = integers(rng, (m, k), dtype), integers(rng, (k, n), dtype)
        out = np.empty((n, m), dtype)
        assert parts_of("ik,kj->ji", a, b, out) == ((1, 2) if is_amd else None)
        assert_same(stc.einsum("ik,kj->ji", a, b, out=out), (a @ b).T)
    long = layout.placeholder((2000, 2000), a.dtype)
    assert parts_of("ik,kj->ij", long, long) is None


@pytest.mark.parametrize(("outer", "length"), [(1, 330), (3, 40), (5, 40)])
@pytest.mark.usefixtures("each_kernel")
def test_threads_take_whole_groups_of_an_uneven_number(rng, outer, length):
    a, b = (integers(rng, shape, "float64") for shape in [(23, outer, 70, length), (70, 31, outer, length)])
    with settings.force(grouped=True, caches=(32 << 10, 512 << 10, 8 << 20)):
        batch_parts, others = parts_of("iykz,kjyz->yzij", a, b)
        assert batch_parts > 1 and others == 1
        assert "grouped, batched" in check(rng, "iykz,kjyz->yzij", a, b).route


@pytest.mark.parametrize(("matrices", "cuts_them"), [(3, False), (4, True), (41, True)])
def test_threads_take_whole_matrices_against_a_vector_only_in_even_shares(rng, matrices, cuts_them):
    a, b = integers(rng, (matrices, 136, 301)), integers(rng, 136)
    with settings.override(threads=2), settings.force(threads=True, caches=CACHES, **ROUTES["lanes"]):
        _plan, step = step_of("bac,a->bc", a, b)
        assert (step.n.size, step.n_parts > 1, step.k_parts > 1) == (matrices, cuts_them, not cuts_them)
        check(rng, "bac,a->bc", a, b)
