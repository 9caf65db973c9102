"""The C planner at its limits, plans of many steps, slices and conversions."""

import gc
import importlib
import tracemalloc

import numpy as np
import opt_einsum as oe
import pytest
from exact import scattered
from hypothesis import given
from hypothesis import strategies as st
from opt_einsum.testing import rand_equation
from support import DTYPES, LAYOUTS, VARIANTS, assert_same, integers, recorded_steps, run_python

import stc
from stc_backend import settings
from stc_backend.core import cache, plan, slicing
from stc_backend.core.subscripts import parse
from stc_backend.native import calls

SYMBOLS = [oe.get_symbol(number) for number in range(2001)]


def chain(count):
    """Subscripts for a product of matrices, and the path from left to right."""
    subscripts = ",".join(map(str.__add__, SYMBOLS[:count], SYMBOLS[1:])) + f"->a{SYMBOLS[count]}"
    return subscripts, [(0, 1), *((0, left) for left in range(count - 2, 0, -1))]


@given(st.integers(0, 999), st.sampled_from(list(VARIANTS.values())), st.sampled_from([0, 1, 1, 1]))
def test_sixty_four_axes_with_lengths_of_0_and_1(seed, options, least):
    rng = np.random.default_rng(seed)
    lengths = rng.permutation([*[2] * 12, *[1] * 83, least])  # 32 for each of m, k and n
    a, b = integers(rng, lengths[:64]), integers(rng, lengths[32:])
    order = rng.permutation(64)
    axes = np.argsort(order)[32:].tolist(), list(range(32))
    m, k, n = lengths.reshape(3, 32).prod(1)
    with stc.options(**options):
        result = stc.tensordot(a.transpose(order), b, axes)
    expected = (a.reshape(m, k) @ b.reshape(k, n)).reshape([*lengths[:32], *lengths[64:]])
    assert_same(result, expected.transpose([*order[order < 32], *range(32, 64)]))


@given(st.lists(st.integers(0, 29), min_size=4, max_size=4), st.sampled_from(list(VARIANTS.values())))
def test_products_past_63_bits_are_planned_or_refused(powers, options):
    batch, m, n, k = (2**power for power in powers)
    if max(batch * m * k, batch * n * k) >= 2**59:
        batch = 1
    a, b = np.broadcast_to(1.0, (batch, m, k)), np.broadcast_to(1.0, (batch, k, n))
    with stc.options(**options):
        try:
            found = plan.of_expression(parse("bik,bkj->bij", [a.shape, b.shape]), (a, b), a.dtype)
        except MemoryError:
            assert batch * m * n >= 2**56
        else:
            (step,) = found.explain(None)
            assert step.flops == 2.0 * batch * m * n * k and 0 < step.predicted_time < np.inf


def test_results_that_no_array_can_hold_are_refused():
    wide = np.broadcast_to(1.0, (2**40,))
    with pytest.raises(MemoryError):
        stc.tensordot(wide, wide, 0)
    with pytest.raises(ValueError, match="axes"):
        stc.tensordot(np.ones([1] * 40), np.ones([1] * 40), 0)


def test_a_planned_expression_is_one_c_call_and_no_planning(rng, monkeypatch):
    subscripts, path = chain(30)
    matrices, out = [np.eye(6)[rng.permutation(6)] for _ in range(30)], np.empty((6, 6))
    variants = [{}, {"out": out}, {"optimize": path}, {"order": "F", "dtype": "c16"}]
    for keywords in variants:
        stc.einsum(subscripts, *matrices, **keywords)
    runs, run = [], calls.run
    monkeypatch.setattr(calls, "plan", None)
    monkeypatch.setattr(calls, "run", lambda *arguments: runs.append(1) or run(*arguments))
    for keywords in variants:
        assert (stc.einsum(subscripts, *matrices, **keywords) == np.linalg.multi_dot(matrices)).all()
    assert len(runs) == len(variants)


def test_intermediates_reuse_their_room_and_planning_takes_linear_memory():
    peaks = {}
    for count in 200, 2000:
        subscripts, path = chain(count)
        operands = [np.eye(8)] * count
        expression = parse(subscripts, [(8, 8)] * count)
        gc.collect()  # empties the free lists, from which a short plan would take its objects unseen
        tracemalloc.start()
        found = plan.of_expression(expression, operands, operands[0].dtype, optimize=path)
        peaks[count] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found.described.intermediate_bytes == 2 * operands[0].nbytes
    assert peaks[2000] < 12 * peaks[200]


@pytest.mark.parametrize("piece_bytes", [64, 1000, 1 << 20])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.usefixtures("tiny_threads")
def test_random_networks_in_slices(monkeypatch, piece_bytes, threads):
    monkeypatch.setattr(slicing, "PIECE_BYTES", piece_bytes)
    cache.forget()
    rng, sliced = np.random.default_rng([piece_bytes, threads]), 0
    for seed in range(40):
        count = int(rng.integers(2, 6))
        subscripts, shapes = rand_equation(count, 2, n_out=seed % 3, d_max=7, seed=seed, global_dim=seed % 2)
        operands = [
            scattered(rng, shape, rng.choice(["f8", "f8", "f8", "f4", "c16", "i2"])) for shape in shapes
        ]
        operands[0] = operands[0].real.astype("f8")
        expected = np.einsum(subscripts, *operands)
        out = scattered(rng, expected.shape, expected.dtype)
        with settings.override(threads=threads), recorded_steps() as steps:
            assert_same(stc.einsum(subscripts, *operands, optimize=False), expected)
            np.testing.assert_array_equal(
                stc.einsum(subscripts, *operands, optimize=False, out=out), expected
            )
        sliced += any(step.slices > 1 for step in steps)
    cache.forget()
    assert sliced >= {64: 30, 1000: 10}.get(piece_bytes, 0)


def test_alpha_and_beta_apply_once_over_slices(rng):
    a, b, out = integers(rng, (70_001, 5), "i4"), integers(rng, (70_001, 3)), integers(rng, (5, 3))
    expected = 2 * (a.T @ b) - 3 * out
    with recorded_steps() as steps:
        assert_same(stc.contract("ni,nj->ij", a, b, alpha=2, beta=-3, out=out), expected)
    assert steps[0].slices > 1


def test_explain_shows_slices_and_the_peak():
    x = np.ones((40_000, 20))
    explanation = stc.explain("ni,nj,nk->ijk", x, x, x)
    assert explanation.steps[0].slices > 100 and 0 < explanation.peak < 4 << 20
    assert "slices, along n: " in str(explanation) and "peak: " in str(explanation)


@pytest.mark.parametrize(("l3", "piece"), [(6 << 20, 2 << 20), (1 << 30, 16 << 20)])
def test_slices_that_are_only_for_speed_are_as_large_as_the_cache_allows(rng, l3, piece):
    for rows in piece // 3200, 3 * piece // 3200:  # of 20 x 20 doubles in the intermediate
        x = integers(rng, (rows, 20))
        with settings.force(caches=(32 << 10, 1 << 20, l3)), recorded_steps() as steps:
            result = stc.einsum("ni,nj,nk->ijk", x, x, x, optimize=True)
        assert_same(result, np.einsum("ni,nj,nk->ijk", x, x, x))
        assert steps[0].slices == (4 if rows * 3200 > piece else 1)


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [("d,b,ca->cad", [(30,), (40,), (50, 6)]), ("xy,ik,kj->ij", [(3, 3), (200, 4), (4, 300)])],
)
def test_an_operand_that_sums_to_a_scalar_does_not_scale_the_large_result(rng, subscripts, shapes):
    operands = [integers(rng, shape) for shape in shapes]
    last = stc.explain(subscripts, *operands).steps[-1]
    assert last.m > 1 and last.n > 1
    assert_same(stc.einsum(subscripts, *operands), np.einsum(subscripts, *operands))
    sums = subscripts.split("->")[0] + "->"
    assert stc.einsum(sums, *operands) == np.einsum(sums, *operands)


def test_of_two_paths_with_equal_flops_the_leaner_wins():
    a, b, c = np.ones((2, 6)), np.ones((6, 3)), np.ones((3, 2))  # 48 multiplications either way
    for subscripts, operands in ("ij,jk,kl->il", (a, b, c)), ("kl,jk,ij->il", (c, b, a)):
        assert sorted(stc.explain(subscripts, *operands).steps[0].subscripts.split("->")[1]) == ["i", "k"]


@pytest.mark.parametrize("target", DTYPES)
@pytest.mark.parametrize("source", [*"?bBhHiIlLqQe", *DTYPES])
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
def test_conversions_match_numpys(rng, source, target):
    values = rng.integers(0, 256, 37 * 16, np.uint8).view(source)[:36].reshape(4, 9)
    values = (
        values != 0
        if source == "?"
        else np.where(abs(values) < 6e4, values, 1)
        if values.dtype.kind in "fc"
        else values
    )
    for layout in "c", "swapped", "unaligned", "reversed":
        x = LAYOUTS[layout](values)
        result = stc.einsum("ij,->ij", x, np.ones((), target), dtype=target, casting="unsafe")
        np.testing.assert_allclose(result, x.astype(target), rtol=np.finfo(target).eps * (x.itemsize == 8))


@pytest.mark.parametrize(
    "name",
    [
        "einsum.einsum",
        "einsum.contract",
        "explain.explain",
        *(f"products.{name}" for name in ("tensordot", "matmul", "vecdot", "transpose")),
        *(f"settings.{name}" for name in ("options", "set_options", "set_num_threads", "get_num_threads")),
        "integrations.patching.patch",
        "integrations.patching.Patch",
        "integrations.totals.Report",
        "step.observers",
        "guard.limit",
    ],
)
def test_the_paths_that_the_manual_has_named_still_import(name):
    module, _, attribute = f"stc_backend.{name}".rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    assert found is getattr(stc, attribute, found)


def test_importing_loads_no_numpy_and_a_module_hides_no_function():
    program = """import sys, stc, stc_backend
assert "numpy" not in sys.modules and stc.__version__ == stc_backend.__version__
import stc_backend.einsum, stc_backend.explain
assert callable(stc_backend.einsum) and callable(stc.explain)"""
    assert run_python("-c", program).stderr == ""
