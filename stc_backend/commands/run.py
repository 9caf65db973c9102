"""`python -m stc run`: starts a program as Python would, under `patch()`.

The program must find the process as Python would leave it, so this imports next to nothing.
"""

from __future__ import annotations

import builtins
import io
import os
import runpy
import sys
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from importlib.util import MAGIC_NUMBER
from types import ModuleType, SimpleNamespace, TracebackType

from . import session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ACCURACIES = ("guarded", "normwise")


def add_arguments(parser: Any) -> None:
    import argparse

    def positive(text: str) -> str:
        if not _is_positive(text):
            raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
        return text

    # Otherwise argparse rejects a program's own `--a` as an ambiguous prefix of ours.
    parser.allow_abbrev = False
    parser.add_argument("--accuracy", choices=ACCURACIES, help="when Strassen may run")
    parser.add_argument("--threads", type=positive, metavar="N", help="threads for the contractions")
    parser.add_argument("--report", action="store_true", help="end with the costliest contractions")
    parser.add_argument("--check", action="store_true", help="compare a sample of calls with the originals")
    parser.add_argument("-m", dest="as_module", action="store_true", help="the program is a module's name")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="the script or module, and its arguments")


def _is_positive(text: str) -> bool:
    return text.isdecimal() and int(text) > 0


def read_plain_arguments(words: list[str]) -> SimpleNamespace | None:
    """What `add_arguments` would give, or None where argparse has something to say."""
    args = SimpleNamespace(
        accuracy=None, threads=None, report=False, check=False, as_module=False, program=[*words]
    )
    while args.program and args.program[0].startswith("-") and args.program[0] != "--":
        flag, equals, value = args.program.pop(0).partition("=")
        if flag in ("--report", "--check", "-m") and not equals:
            setattr(args, "as_module" if flag == "-m" else flag[2:], True)
            continue
        value = value if equals or not args.program else args.program.pop(0)
        if not (
            (flag == "--accuracy" and value in ACCURACIES) or (flag == "--threads" and _is_positive(value))
        ):
            return None
        setattr(args, flag[2:], value)
    return args


def main(args: Any) -> int:
    """Hand this process to the program."""
    argv = args.program[1:] if args.program[:1] == ["--"] else args.program
    if not argv:
        return _fail("name a script, or -m and a module")
    if not args.as_module and not os.path.exists(argv[0]):
        return _fail(f"can't open file {argv[0]!r}: no such file or directory")

    for name, value in ("STC_ACCURACY", args.accuracy), ("STC_NUM_THREADS", args.threads):
        if value:
            os.environ[name] = value
    session.begin([mode for mode in ("report", "check") if getattr(args, mode)])
    try:
        _run(argv, args.as_module)
    except Exception as error:
        traceback = _without_our_frames(error.__traceback__)
        sys.excepthook(type(error), error.with_traceback(traceback), traceback)
        return 1
    return 0


def _fail(message: str) -> int:
    print(f"python -m stc run: error: {message}", file=sys.stderr)
    return 2


def _is_importable_from(path: str) -> bool:
    """Whether this is a directory or a zip file."""
    for hook in sys.path_hooks:
        try:
            hook(path)
        except ImportError:
            continue
        return True
    return False


def _make_way_for(folder: str) -> None:
    """Forgets the modules that `python -m` and we loaded, where the program has its own of the name."""
    names = list(sys.modules)
    for name in names[names.index("site") + 1 :] if "site" in names else ():
        path = os.path.join(folder, name.partition(".")[0])
        from_file = getattr(sys.modules[name], "__spec__", None) and sys.modules[name].__spec__.has_location  # type: ignore[union-attr]
        if (
            from_file
            and not name.startswith("stc")
            and any(map(os.path.isfile, (f"{path}.py", f"{path}/__init__.py")))
        ):
            del sys.modules[name]


def _run(argv: list[str], as_module: bool) -> None:
    # runpy's public functions take `__main__` away again on return, while the program's threads
    # and exit handlers may still pickle from it. The private one is what `python -m` itself calls.
    run_module_as_main = runpy._run_module_as_main  # type: ignore[attr-defined]
    module = sys.modules["__main__"] = ModuleType("__main__")
    vars(module)["__builtins__"] = builtins
    sys.argv[:] = argv
    path = os.path.abspath(argv[0])
    if as_module:
        run_module_as_main(argv[0])
    elif _is_importable_from(path):
        sys.path[: 0 if sys.flags.safe_path else 1] = [path]
        _make_way_for(path)
        run_module_as_main("__main__", alter_argv=False)
    else:
        if not sys.flags.safe_path:
            sys.path[0] = os.path.dirname(os.path.realpath(path))
            _make_way_for(sys.path[0])
        with io.open_code(path) as script:
            content = script.read()
        compiled = path.endswith(".pyc") or content.startswith(MAGIC_NUMBER)
        loader = (SourcelessFileLoader if compiled else SourceFileLoader)("__main__", path)
        vars(module).update(__file__=path, __loader__=loader)
        if sys.version_info < (3, 15):
            vars(module)["__cached__"] = None
        code: Any = (
            loader.get_code("__main__") if compiled else compile(content, path, "exec", dont_inherit=True)
        )
        exec(code, vars(module))


def _without_our_frames(traceback: TracebackType | None) -> TracebackType | None:
    while traceback is not None and traceback.tb_frame.f_globals is globals():
        traceback = traceback.tb_next
    return traceback
