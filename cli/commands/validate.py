"""`edgefare validate`: every fault in a market and its files, at once."""

from pathlib import Path
from typing import Annotated

import typer

from edgefare.cli import solving


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(validate)


def validate(
    market_file: solving.MarketArgument,
    trace: Annotated[
        Path | None, typer.Option(metavar="DEMAND.csv", help="Check a trace against it too.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the market as it was read, all files joined.")
    ] = False,
) -> None:
    """Check a market and the files that it points at, and report every fault."""
    import json

    from edgefare.adapters.files import load_market, load_trace

    market = load_market(market_file)
    periods = load_trace(trace, market) if trace else []
    if as_json:
        print(json.dumps(market.to_dict()))
        return
    wanted = sum(sum(service.demand.values()) for service in market.services)
    print(
        f"{market_file} is valid. Nodes: {len(market.nodes)}, "
        f"with {sum(node.vcpu for node in market.nodes):,g} vCPU. "
        f"Access points: {len(market.access_points)}. "
        f"Services: {len(market.services)}, wanting {wanted:,g} vCPU."
    )
    if delays := [delay for point in market.access_points for delay in point.delay_ms.values()]:
        print(f"Delays to the nodes run from {min(delays):.3g} to {max(delays):.3g} ms.")
    if periods:
        first, last = (period.time.isoformat() for period in (periods[0], periods[-1]))
        print(f"{trace} is valid. Periods: {len(periods)}, from {first} to {last}.")
