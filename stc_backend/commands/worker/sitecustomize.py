"""The runner puts this folder on PYTHONPATH, so that every Python that its program starts is patched too."""

import os
import sys


def _start() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [entry for entry in sys.path if entry != here]
    sys.path_importer_cache.pop(here, None)
    ours = sys.modules.pop(__name__)
    try:
        __import__(__name__)  # the one that this hides, if any
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, ours)
        if os.environ.get("STC_RUN_PREFIX") == sys.prefix:  # another environment may not have stc
            _patch(os.path.dirname(os.path.dirname(os.path.dirname(here))))


def _patch(packages: str) -> None:
    sys.modules["_stc_worker"] = sys  # tells the package to load no more than under the runner
    sys.path.insert(0, packages)
    try:
        from stc_backend.commands import session
    finally:
        sys.path.remove(packages)
        del sys.modules["_stc_worker"]
    session.join()


_start()
