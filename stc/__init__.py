"""The name under which opt_einsum finds `stc_backend`."""

from stc_backend import *  # noqa: F403
from stc_backend import __all__ as __all__
