"""Parses the command line, and hands it to a command."""

import argparse
import sys
from collections.abc import Sequence

from . import info, run, tune
from .bench import command as bench


def _info(args: argparse.Namespace) -> int:
    print(info.describe())
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m stc", description="Tensor contraction on fused Strassen kernels."
    )
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, summary, add_arguments, handler in [
        ("bench", "compare with the installed peers", bench.add_arguments, bench.main),
        ("run", "run a script or module under patch()", run.add_arguments, run.main),
        ("info", "show the kernel, caches and threads", None, _info),
        ("tune", "fit the performance model to this machine", None, lambda args: tune.main()),
    ]:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(handler=handler)
        if add_arguments:
            add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    argv = bench.with_default_experiment(list(sys.argv[1:] if argv is None else argv))
    args = _parser().parse_args(argv)
    args.command_line = argv
    return int(args.handler(args))
