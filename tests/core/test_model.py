"""The model's choices, `explain`, and the constants that `tune` stores."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import run_python

import stc
from stc_backend import native, settings
from stc_backend.core import layout, plan
from stc_backend.core.subscripts import parse
from stc_backend.native import machine, tuning

KERNEL = settings.active().kernel


@pytest.fixture(autouse=True)
def empty_cache_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def planned(m, n, k, dtype="float64", **changes):
    shapes, dtype = [(m, k), (k, n)], np.dtype(dtype)
    with settings.override(**{"threads": 1, **changes}):
        return plan.of_expression(
            parse("ik,kj->ij", shapes), [layout.placeholder(s, dtype) for s in shapes], dtype
        )


def ranked(*arguments, **changes):
    """Our own variants, fastest first."""
    return [c for c in planned(*arguments, **changes).explain(None)[0].candidates if c.route != "BLAS"]


def fastest(candidates, algorithm, levels):
    """Among those on the usual kernel, which every CPU has."""
    usual = [c for c in candidates if "paired" not in c.route]
    return min(c.predicted_time for c in usual if (c.algorithm, c.levels) == (algorithm, levels))


@pytest.mark.parametrize("kernel", native.usable_kernels())
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_strassen_is_for_large_products_only(kernel, dtype):
    assert ranked(4096, 4096, 4096, dtype, kernel=kernel)[0].levels > 0
    for sizes in [(200, 200, 200), (8000, 8000, 64), (8000, 64, 8000)]:
        assert ranked(*sizes, dtype, kernel=kernel)[0].levels == 0


def test_predictions_keep_the_papers_order():
    deep = [c for c in ranked(8192, 8192, 8192) if "blocks" not in c.route]
    assert fastest(deep, "ab", 2) < fastest(deep, "ab", 1) < fastest(deep, "classical", 0)
    assert fastest(deep, "ab", 2) < min(fastest(deep, "abc", 2), fastest(deep, "naive", 2))
    assert fastest(deep, "ab", 2) > fastest(deep, "classical", 0) * 49 / 64


def test_odd_sizes_cost_as_much_as_the_next_that_divide():
    smaller, odd, larger = (fastest(ranked(n, n, n), "ab", 2) for n in (3100, 3101, 3104))
    assert smaller < odd == pytest.approx(larger, rel=1e-3)


def test_slow_moves_make_all_but_the_arithmetic_dearer(monkeypatch):
    def seconds(sizes, slow_moves):
        changed = usual._replace(kernel=usual.kernel._replace(slow_moves=slow_moves))
        monkeypatch.setattr(machine, "describe", lambda kernel: changed)
        return fastest(ranked(*sizes), "classical", 0)

    usual = machine.describe(KERNEL)
    monkeypatch.setattr(plan, "_options", plan._options.__wrapped__)
    deep, shallow = (seconds(sizes, True) / seconds(sizes, False) for sizes in [(2000,) * 3, (100, 100, 2)])
    assert 1 < deep < 1.1 < shallow


def test_split_vectors_lower_the_rates_until_they_are_measured(monkeypatch):
    def cycles(split_vectors, stored):
        kernel = machine.KERNELS[KERNEL]._replace(slow_moves=False, split_vectors=split_vectors)
        monkeypatch.setitem(machine.KERNELS, KERNEL, kernel)
        monkeypatch.setattr(machine, "_stored_rates", lambda name: stored)
        return machine.describe.__wrapped__(KERNEL).rates.cycles

    assert cycles(True, {}) < 0.7 * cycles(False, {})
    assert cycles(True, {"cycles": 3e9}) == 3e9


def test_auto_keeps_its_workspace_under_the_cap():
    found = planned(40000, 40000, 40000)
    choice = found.described.nodes.choices
    assert choice.variants.levels == 2
    assert max(variant.workspace for variant in choice.variants[0 : choice.count]) <= 256 << 20


def test_levels_bind_auto_too():
    assert {c.levels for c in ranked(8192, 8192, 8192, levels=1)} == {0, 1}


def test_explain_shows_every_candidate(rng):
    a = rng.standard_normal((1024, 1024))
    explanation = stc.explain("ik,kj->ij", a, a)
    (step,) = explanation.steps
    assert (step.m, step.n, step.k, step.kernel) == (1024, 1024, 1024, KERNEL)
    assert step.workspace > 0
    assert step.predicted_time in [candidate.predicted_time for candidate in step.candidates]
    for name in ("classical", "abc-1", "ab-1", "naive-1", "abc-2", "ab-2", "naive-2", step.reason):
        assert name in str(explanation)


def test_tune_stores_rates_that_the_next_process_uses():
    assert "default constants" in run_python("-m", "stc", "info").stdout
    assert run_python("-m", "stc", "tune").returncode == 0
    assert json.loads(Path(machine.tuning_file(KERNEL)).read_text())["format"] == 2
    stored = json.loads(Path(machine.tuning_file(KERNEL)).read_text())["rates"]
    assert machine.describe.__wrapped__(KERNEL).rates._asdict() == stored
    assert "tuned, from" in run_python("-m", "stc", "info").stdout


def test_format_1_opens():
    rates = {"cycles": 3e9, "memory_bytes": 2e10, "fresh_bytes": 1e10}
    path = Path(machine.tuning_file(KERNEL))
    path.parent.mkdir()
    path.write_text(json.dumps({"format": 1, "cpu": tuning.cpu_name(), "rates": rates}))
    found = machine.describe.__wrapped__(KERNEL)
    assert found.tuned and found.rates[:3] == tuple(rates.values())
    assert bool(found.rates.blas_flops) == bool(machine.describe(KERNEL).rates.blas_flops)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-9], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: "\udcff", "damaged"),
        (lambda text: text.replace("cycles", "other"), "damaged"),
        (lambda text: text.replace("1000000000.0", "NaN"), "impossible"),
        (lambda text: text.replace("1000000000.0", "-1"), "impossible"),
        (lambda text: text.replace('"format": 2', '"format": 3'), "format 3"),
        (lambda text: text.replace('"cpu": "', '"cpu": "Other '), "another CPU"),
    ],
)
def test_a_bad_tuning_file_is_ignored_with_a_warning(spoil, cause):
    path, untuned = Path(machine.tuning_file(KERNEL)), machine.describe.__wrapped__(KERNEL)
    tuning.store(path, machine.Rates(cycles=1e9, blas_flops=2e9)._asdict())
    path.write_text(spoil(path.read_text()), errors="surrogateescape")
    with pytest.warns(UserWarning, match=cause):
        found = machine.describe.__wrapped__(KERNEL)
    assert not found.tuned and found == untuned


@pytest.mark.parametrize("shape", [(1024, 404, 6), (72, 512, 10), (235, 108, 2)])
def test_the_order_of_two_operands_of_one_size_does_not_matter(shape):
    a, b = np.empty(shape), np.empty(shape).swapaxes(1, 2).copy()
    steps = stc.explain("abc,acb->", a, b).steps + stc.explain("acb,abc->", b, a).steps
    assert steps[0].predicted_time == pytest.approx(steps[1].predicted_time)
