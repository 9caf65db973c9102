"""Options, the environment, and the count of usable CPUs."""

import asyncio

import pytest
from support import run_python

import stc
from stc_backend import native, settings
from stc_backend.native import cpus


def started_with(expression, **environment):
    unset = dict.fromkeys(["STC_NUM_THREADS", "OMP_NUM_THREADS", "STC_KERNEL", "STC_ACCURACY"], "")
    source = f"import numpy as np, stc; from stc_backend import settings; print({expression})"
    return run_python("-c", source, **unset | environment)


@pytest.mark.parametrize(
    ("environment", "threads"),
    [
        ({"STC_NUM_THREADS": "3", "OMP_NUM_THREADS": "5"}, 3),
        ({"OMP_NUM_THREADS": "5,2"}, 5),
        ({"OMP_NUM_THREADS": "many"}, cpus.available()),
    ],
)
def test_threads_from_the_environment(environment, threads):
    assert int(started_with("stc.get_num_threads()", **environment).stdout) == threads


@pytest.mark.parametrize("kernel", native.usable_kernels())
def test_stc_kernel_forces_a_kernel(kernel):
    expression = "stc.explain('ij,jk', np.ones((40, 40)), np.ones((40, 40))).steps[0].kernel"
    assert started_with(expression, STC_KERNEL=kernel).stdout.strip() == kernel


def test_accuracy_from_the_environment():
    assert started_with("settings.current().accuracy", STC_ACCURACY="normwise").stdout.strip() == "normwise"


FOREIGN_KERNEL = "avx2" if "neon" in native.KERNELS else "neon"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("STC_KERNEL", FOREIGN_KERNEL),
        ("STC_KERNEL", "fast"),
        ("STC_NUM_THREADS", "0"),
        ("STC_ACCURACY", "high"),
    ],
)
def test_a_bad_variable_is_named(name, value):
    last_line = started_with("1", **{name: value}).stderr.splitlines()[-1]
    assert last_line.startswith(f"ValueError: {name}") and repr(value) in last_line


def test_options_nest_and_fall_back_on_the_defaults():
    before = settings.current()
    try:
        with stc.options(algorithm="ab", levels=2), stc.options(levels=None):
            stc.set_options(algorithm="naive", accuracy="normwise")
            assert settings.current() == ("ab", None, "normwise", "auto")
        assert settings.current() == ("naive", before.levels, "normwise", "auto")
    finally:
        stc.set_options(**before._asdict())


def test_options_are_local_to_a_task():
    async def seen_under(algorithm):
        with stc.options(algorithm=algorithm):
            await asyncio.sleep(0)
            return settings.current().algorithm

    async def both():
        return await asyncio.gather(seen_under("ab"), seen_under("abc"))

    assert asyncio.run(both()) == ["ab", "abc"]


@pytest.mark.parametrize(
    ("membership", "files", "allowed"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "800000 100000"}, 2),
        ("0::/hidden/by/a/container", {"cpu.max": "50000 100000"}, 1),
        (
            "2:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_cgroup_quota_limits_the_cpus(tmp_path, monkeypatch, membership, files, allowed):
    monkeypatch.setattr(cpus, "affinity", lambda: 64)
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpus.available(tmp_path / "membership", tmp_path) == allowed
