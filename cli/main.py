"""The `edgefare` command: gathers the subcommands, and turns errors into exit statuses."""

import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from edgefare.cli import commands


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("edgefare"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Prices edge compute and places services on it. Start with `edgefare demo`."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build_app()()
    except BrokenPipeError:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, RuntimeError, OSError) as error:
        from edgefare.optimizer.model.errors import InputError, SolveError

        if not isinstance(error, InputError | SolveError | OSError):
            raise
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
