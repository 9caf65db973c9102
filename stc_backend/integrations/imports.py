"""Calls back when a module has been imported, so that `patch()` need import no client itself."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Callback = Callable[[ModuleType], None]


@contextmanager
def when_imported(names: Sequence[str], callback: Callback) -> Iterator[None]:
    """Pass each named module to `callback`: now if it is loaded, else as soon as it is."""
    finder = _Finder(names, callback)
    sys.meta_path.insert(0, finder)
    try:
        for name in names:
            if module := sys.modules.get(name):
                callback(module)
        yield
    finally:
        if finder in sys.meta_path:
            sys.meta_path.remove(finder)


class _Finder:
    def __init__(self, names: Sequence[str], callback: Callback) -> None:
        self.names = names
        self.callback = callback

    def find_spec(self, name: str, path: Any = None, target: Any = None, /) -> ModuleSpec | None:
        if name not in self.names:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if spec := finder.find_spec(name, path, target):
                spec.loader = _Loader(spec.loader, self.callback)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    def __init__(self, loader: Any, callback: Callback) -> None:
        self.loader = loader
        self.callback = callback

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        self.callback(module)
