"""`edgefare schema`: the market file's JSON Schema."""

import json

import typer


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(schema)


def schema() -> None:
    """Print the JSON Schema of a market file, for editors."""
    from edgefare.adapters.files.schema import market_schema

    print(json.dumps(market_schema(), indent=2))
