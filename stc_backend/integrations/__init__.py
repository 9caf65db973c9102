"""Ways into stc for code that does not call it: `patch()`, and one small file per client."""

from .patching import patch

__all__ = ["patch"]
