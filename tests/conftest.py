"""Fixtures for all tests. Plain helpers are in support.py."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import VARIANTS, recorded_steps

import stc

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


@pytest.fixture
def steps():
    """The report of each step that runs during the test."""
    with recorded_steps() as reports:
        yield reports
