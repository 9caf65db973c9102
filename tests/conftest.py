"""Fixtures for all tests. Plain helpers are in support.py."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import VARIANTS, drop_thresholds, recorded_steps

import stc
from stc_backend.core import cache, plan
from stc_backend.native import machine, usable_kernels
from stc_backend.settings import force, override

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("search", settings.get_profile("seeded"), derandomize=False, max_examples=5000)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=VARIANTS)
def variant(request):
    """Run the test under auto and under each of the seven forced variants."""
    with stc.options(**VARIANTS[request.param]):
        yield request.param


@pytest.fixture(params=usable_kernels())
def each_kernel_strictly(request):
    """Runs the test on one thread of each kernel, with floating-point flags as errors."""
    with override(kernel=request.param, threads=1), np.errstate(all="raise"):
        yield


@pytest.fixture
def steps():
    """The report of each step that runs during the test."""
    with recorded_steps() as reports:
        yield reports


@pytest.fixture
def no_thresholds(monkeypatch):
    drop_thresholds(monkeypatch.setattr)
    yield
    cache.forget()


@pytest.fixture
def small_blocks():
    """Pretends that the caches are tiny, so that small tensors cross every block boundary."""
    with force(caches=(1536, 8192, 16384)):
        yield


@pytest.fixture
def tiny_threads():
    """Uses all the threads asked for, on any work and any number of CPUs."""
    with force(threads=True):
        yield


@pytest.fixture
def pretend(monkeypatch):
    """A function that gives the CPU these traits, and these rates if any, from then on."""
    describe = machine.describe

    def with_traits(rates=None, **traits):
        def changed(kernel):
            found = describe(kernel)
            return found._replace(kernel=found.kernel._replace(**traits), rates=rates or found.rates)

        monkeypatch.setattr(machine, "describe", changed)
        cache.forget()

    monkeypatch.setattr(plan, "_options", plan._options.__wrapped__)
    yield with_traits
    cache.forget()
