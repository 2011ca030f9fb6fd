"""`edgefare init`: a commented market to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from edgefare.cli import solving


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(init)


def init(
    file: Annotated[Path, typer.Argument(help="Where to write it.")] = Path("market.yaml"),
    map_file: Annotated[
        str | None, typer.Option("--map", metavar="FILE", help="GraphML, GML or an edge list.")
    ] = None,
    positions: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A table of latitudes and longitudes. Repeatable."),
    ] = None,
    matrix: Annotated[str | None, typer.Option(metavar="FILE", help="Measured delays.")] = None,
    demand: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of service, access_point and vcpu.")
    ] = None,
) -> None:
    """Write a commented market to start from: an example, or one on your own network."""
    from edgefare.adapters.files.sources import Network
    from edgefare.adapters.files.starter import example_market, fitted_market
    from edgefare.optimizer import InputError

    solving.check_output(file, endings=(".yaml", ".yml"))
    if file.exists():
        raise InputError(f"{file}: exists already; name another file")
    if map_file and matrix:
        raise InputError("give --map or --matrix, not both")
    if map_file or matrix or positions:
        sources = {"map": map_file or None, "matrix": matrix or None, "positions": positions or ()}
        text = fitted_market(Network.model_validate(sources), demand, file.parent)
    elif demand:
        raise InputError("--demand needs a network: --map, --positions or --matrix")
    else:
        text = example_market()
    file.write_text(text, encoding="utf-8")
    print(f"Wrote {file}. Edit it, then: edgefare solve {shlex.quote(str(file))} --html plan.html")
