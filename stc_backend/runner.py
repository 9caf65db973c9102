"""`python -m stc run`: starts a program as Python would, under `patch()`."""

import argparse
import atexit
import builtins
import io
import os
import pkgutil
import runpy
import sys
from importlib.machinery import SourceFileLoader
from types import ModuleType, TracebackType

import stc_backend

from . import step
from .integrations.totals import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Otherwise argparse rejects a program's own `--a` as an ambiguous prefix of ours.
    parser.allow_abbrev = False
    parser.add_argument("--accuracy", choices=["guarded", "normwise"], help="when Strassen may run")
    parser.add_argument("--threads", type=_positive, metavar="N", help="threads for the contractions")
    parser.add_argument("--report", action="store_true", help="end with the costliest contractions")
    parser.add_argument("-m", dest="as_module", action="store_true", help="the program is a module's name")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="the script or module, and its arguments")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def main(args: argparse.Namespace) -> int:
    """Hand this process to the program. The patch stays, for its threads and exit handlers."""
    argv = args.program[1:] if args.program[:1] == ["--"] else args.program
    if not argv:
        return _fail("name a script, or -m and a module")
    if not args.as_module and not os.path.exists(argv[0]):
        return _fail(f"can't open file {argv[0]!r}: no such file or directory")

    if args.accuracy:
        stc_backend.set_options(accuracy=args.accuracy)
    if args.threads:
        stc_backend.set_num_threads(args.threads)
    if args.report:
        report = Report()
        step.observers.append(report.record)
        atexit.register(_print_report, report, os.getpid())
    stc_backend.patch()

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
    elif pkgutil.get_importer(path) is not None:  # a directory or zip file with a `__main__.py`
        sys.path[: 0 if sys.flags.safe_path else 1] = [path]
        run_module_as_main("__main__", alter_argv=False)
    else:
        if not sys.flags.safe_path:
            sys.path[0] = os.path.dirname(os.path.realpath(path))
        vars(module).update(__file__=path, __cached__=None, __loader__=SourceFileLoader("__main__", path))
        with io.open_code(path) as script:
            code = compile(script.read(), path, "exec", dont_inherit=True)
        exec(code, vars(module))


def _without_our_frames(traceback: TracebackType | None) -> TracebackType | None:
    while traceback is not None and traceback.tb_frame.f_globals is globals():
        traceback = traceback.tb_next
    return traceback


def _print_report(report: Report, process: int) -> None:
    if os.getpid() == process:  # a forked child inherits the exit handler
        if not sys.stdout.closed:
            sys.stdout.flush()
        print(f"\n{report}", file=sys.stderr)
