"""Runs the replays that `edgefare replay` asks for, and prints them."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import track

from edgefare.adapters.files import TracePeriod
from edgefare.cli import backtest, simulation
from edgefare.cli.logs import start_logging
from edgefare.cli.period_rows import PeriodRows
from edgefare.cli.plan_text import table, terminal
from edgefare.daemon.settings import MAX_SECONDS
from edgefare.optimizer import InputError, Market
from edgefare.optimizer.model.options import SCHEMES, Method, Scheme


class Wanted(NamedTuple):
    scheme: Scheme
    compare: bool
    policies: bool
    lag: int
    headrooms: list[float]
    method: Method
    time_limit: float


def report(
    market: Market, trace: Sequence[TracePeriod], wanted: Wanted, as_json: bool, plot: Path | None
) -> None:
    scheme, compare, _, lag, headroom, method, time_limit = wanted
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
