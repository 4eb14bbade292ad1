"""The command ``cobaya-delens``. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import io
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules
from typing import NoReturn

from ..errors import InputError, log
from ..version import __version__

_MODULES = {m.name: import_module(f".{m.name}", __name__) for m in iter_modules(__path__)}
_COMMANDS = {name: module for name, module in _MODULES.items() if hasattr(module, "add_arguments")}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Progress goes to stderr, results to stdout."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has χ and σ
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _Parser(prog="cobaya-delens", description="Delens CMB power spectra.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    arguments = parser.parse_args(argv)

    level = log.level
    handler = logging.StreamHandler()
    log.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            # One library's use of another's old functions is nothing that the user can act on.
            warnings.simplefilter("ignore", DeprecationWarning)
            _COMMANDS[arguments.command].run(arguments)
    except (InputError, OSError) as error:
        print(f"cobaya-delens {arguments.command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0
