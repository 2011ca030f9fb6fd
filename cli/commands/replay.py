"""`edgefare replay`"""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from edgefare.cli.options import RUN_PANEL, DayFirst, Decimal, Encoding, TraceArgument
from edgefare.cli.solving import MarketArgument, SchemeOption

SCHEMES = ("dyn", "flat", "avg")


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=RUN_PANEL)(replay)


def replay(
    market_file: MarketArgument,
    trace_file: TraceArgument,
    as_json: Annotated[bool, typer.Option("--json", help="One plan a line.")] = False,
    scheme: SchemeOption = "dyn",
    compare: Annotated[bool, typer.Option("--compare", help="Try all three schemes.")] = False,
    lag: Annotated[
        int, typer.Option(min=0, help="Each plan meets the demand this many periods later.")
    ] = 0,
    headroom: Annotated[
        list[float] | None,
        typer.Option(min=0, max=10, help="0.1 plans for 10% more. Repeat it to compare."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the outcome: .png, .svg, .pdf.")] = None,
    method: Annotated[
        Literal["auto", "kkt", "duality", "single-node"], typer.Option(help="As for solve.")
    ] = "auto",
    time_limit: Annotated[float, typer.Option(metavar="S", help="For each solve.")] = 60,
    encoding: Encoding = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
) -> None:
    """Run the daemon's loop over a trace, and see what it would have earned."""
    from rich.console import Console
    from rich.progress import track

    from edgefare.adapters.files import load_market, load_trace
    from edgefare.cli import backtest, simulation
    from edgefare.cli.logs import start_logging
    from edgefare.cli.period_rows import PeriodRows
    from edgefare.cli.plan_text import table, terminal
    from edgefare.daemon.settings import MAX_SECONDS
    from edgefare.optimizer import InputError

    market = load_market(market_file)
    trace = load_trace(trace_file, market, encoding=encoding, decimal=decimal, day_first=day_first)
    if len(trace) <= lag:
        raise InputError(f"{trace_file}: has {len(trace)} times, and needs at least {lag + 1}")
    if not 0 < time_limit <= MAX_SECONDS or any(extra != extra for extra in headroom or ()):
        raise InputError("--time-limit and --headroom should be positive numbers")
    if plot:
        backtest.check_plot(plot)
    start_logging("text", "error")
    simulation.load_kernels()
    solving = {"method": method, "time_limit_seconds": time_limit}

    if not (compare or lag or headroom or plot):
        rows, profit = PeriodRows([node.name for node in market.nodes]), 0.0
        for period in simulation.replay(market, trace, scheme=scheme, **solving):
            profit += period.plan.profit / len(trace)
            _print_json(period.time, period.plan.to_dict()) if as_json else rows.show(period)
        if not as_json:
            print(f"\nMean profit over {len(trace)} periods: {profit:.4f} an hour")
        return

    schemes, console = SCHEMES if compare else (scheme,), Console(stderr=True)
    runs = [backtest.Run(name, extra) for name in schemes for extra in headroom or [0.0]]
    for run in runs:
        settings = {"scheme": run.scheme, "demand_headroom": run.headroom}
        periods = backtest.backtest(market, trace, lag, **solving, **settings)
        quiet = as_json or not console.is_terminal
        shown = track(periods, run.label, len(trace) - lag, console=console, disable=quiet)
        for time, plan, outcome in shown:
            run.rows.append((time, plan.profit, outcome))
            if as_json:
                _print_json(time, plan.to_dict(), headroom=run.headroom, outcome=outcome._asdict())
    if not as_json:
        terminal().print(table(backtest.HEADINGS, map(backtest.summary, runs)))
    if plot:
        backtest.plot(runs, plot)


def _print_json(time: datetime, plan: dict[str, Any], **more: Any) -> None:
    stamp = time.astimezone(UTC).isoformat().replace("+00:00", "Z")
    print(json.dumps({"time": stamp, **plan, **more}), flush=True)
