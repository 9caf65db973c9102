"""The rest of the "stc" backend for autoray, on which cotengra and quimb run.

Besides contracting, they ask their backend for `stack`, `max`, `reshape` and the like. `stc` names this
module as autoray's second place to look, and each such call goes to the library of its arrays.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_") or not hasattr(np, name):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def call_own_library(first: Any, *args: Any, **kwargs: Any) -> Any:
        import autoray

        backend = autoray.infer_backend_multi(*(first if isinstance(first, list | tuple) else [first]))
        return autoray.do(name, first, *args, like="numpy" if backend == "builtins" else backend, **kwargs)

    return call_own_library
