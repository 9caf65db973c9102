"""Times versions of one program in turns, and checks that they give the same answer."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def compare(versions: dict[str, Callable[[], Any]], rounds: int, rtol: float = 0, atol: float = 0) -> None:
    """Print each version's best time, and its speed beside the first, whose answer is the reference."""
    best = dict.fromkeys(versions, float("inf"))
    answers = {}
    for _ in range(rounds):
        for name, run in versions.items():
            time.sleep(0.1)  # lets the last version's threads stop spinning
            start = time.perf_counter()
            answers[name] = run()
            best[name] = min(best[name], time.perf_counter() - start)

    first = next(iter(versions))
    for name, answer in answers.items():
        difference = np.max(np.abs(answer - answers[first]) / (np.abs(answers[first]) if rtol else 1))
        print(f"{name:28}{best[name]:8.3f} s{best[first] / best[name]:7.2f}x   differs by {difference:.1e}")
        np.testing.assert_allclose(answer, answers[first], rtol=rtol, atol=atol, err_msg=name)
