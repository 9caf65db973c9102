"""A pytest plugin that points a client's own tests at stc, with the C kernels forced on."""

import importlib
import os
from collections import Counter

import numpy as np
from support import VARIANTS, drop_thresholds

import stc
from stc_backend import step

algorithms = Counter()


def pytest_configure(config):
    # Before collection, because NumPy's tests take np.einsum as a parameter.
    stc.set_options(**VARIANTS[os.environ["SUITE_VARIANT"]])
    step.observers.append(lambda report, seconds: algorithms.update([report.algorithm]))
    if os.environ["SUITE_LIBRARY"].startswith("patched"):
        drop_thresholds()
        stc.patch()
    elif os.environ["SUITE_LIBRARY"] == "numpy":
        np.einsum = stc.einsum
    else:
        # The suite's reference, optimize=False, does not ask for a backend and so stays on NumPy.
        importlib.import_module("opt_einsum.contract").parse_backend = lambda arrays, backend: "stc"


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"steps in C: {algorithms.total() - algorithms['numpy']}")
