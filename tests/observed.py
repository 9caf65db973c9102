"""Shows which steps ran on the C kernels."""

from contextlib import contextmanager

from stc_backend import step


@contextmanager
def kernel_steps():
    """Yields a list that collects the report of each such step."""
    reports = []

    def record(report, seconds):
        if report.algorithm != "numpy":
            reports.append(report)

    step.observers.append(record)
    try:
        yield reports
    finally:
        step.observers.remove(record)
