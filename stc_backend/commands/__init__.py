"""The command line: `python -m stc bench`, `run`, `info` and `tune`."""

import sys


def main() -> int:
    from . import run

    # The usual `run` needs no parser, and so loads none of the modules that a program may bring its own of.
    if sys.argv[1:2] == ["run"] and (launch := run.read_plain_arguments(sys.argv[2:])):
        return run.main(launch)
    from . import cli

    return cli.main()
