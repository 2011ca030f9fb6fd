"""`edgefare replay`"""

from pathlib import Path
from typing import Annotated

import typer

from edgefare.cli.options import RUN_PANEL, DayFirst, Decimal, Encoding, TraceArgument
from edgefare.cli.solving import MarketArgument, SchemeOption
from edgefare.optimizer.model.options import Method


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=RUN_PANEL)(replay)


def replay(
    market_file: MarketArgument,
    trace_file: TraceArgument,
    as_json: Annotated[bool, typer.Option("--json", help="One plan a line.")] = False,
    scheme: SchemeOption = "dyn",
    compare: Annotated[bool, typer.Option("--compare", help="Try all three schemes.")] = False,
    policies: Annotated[
        bool, typer.Option("--policies", help="Compare plain plans, quotas, a forecast, hindsight.")
    ] = False,
    lag: Annotated[
        int, typer.Option(min=0, help="Each plan meets the demand this many periods later.")
    ] = 0,
    headroom: Annotated[
        list[float] | None,
        typer.Option(min=0, max=10, help="0.1 plans for 10% more. Repeat it to compare."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the outcome: .png, .svg, .pdf.")] = None,
    method: Annotated[Method, typer.Option(help="As for solve.")] = "auto",
    time_limit: Annotated[float, typer.Option(metavar="S", help="For each solve.")] = 60,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
) -> None:
    """Run the daemon's loop over a trace, and see what it would have earned."""
    from edgefare.adapters.files import load_market, load_trace
    from edgefare.cli import replaying
    from edgefare.optimizer import InputError

    market = load_market(market_file)
    trace = load_trace(trace_file, market, encoding=encoding, decimal=decimal, day_first=day_first)
    if len(trace) <= lag:
        raise InputError(f"{trace_file}: has {len(trace)} times, and needs at least {lag + 1}")
    wanted = replaying.Wanted(scheme, compare, policies, lag, headroom or [], method, time_limit)
    replaying.report(market, trace, wanted, as_json, plot)
