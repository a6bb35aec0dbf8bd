"""The `jaxpop` command. Nothing heavy is imported until a command runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from jaxpop import __version__
from jaxpop.errors import InputError

# Each is a module here with HELP, add_arguments(parser) and run(args).
_COMMANDS = [
    "mixture",
    "select",
    "sweep",
    "report",
    "benchmark",
]
# The last two are what a shell reports for SIGINT and SIGPIPE.
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxpop",
        description="How many components are there? Population-based reversible-jump MCMC.",
    )
    parser.add_argument("--version", action="version", version=f"jaxpop {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"jaxpop.cli.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(arguments)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would flush again as it exits.
        if arguments is None:
            for stream in sys.stdout, sys.stderr:
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return _BROKEN_PIPE


def _run(arguments: Sequence[str] | None) -> int:
    args = build_parser().parse_args(arguments)
    # Called with arguments, this is part of another program, whose caches are its own affair.
    args.own_process = arguments is None
    try:
        args.run(args)
    except InputError as error:
        print(f"jaxpop: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("jaxpop: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
