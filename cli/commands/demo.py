"""`edgefare demo`"""

import sys
import time
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import islice
from typing import Annotated

import typer

from edgefare.cli.options import RUN_PANEL


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=RUN_PANEL)(demo)


def demo(
    periods: Annotated[
        int, typer.Option(min=0, help="How many; the default is a day, and 0 runs until Ctrl-C.")
    ] = 49,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="Of the live view and /metrics; 9464 if that is free."),
    ] = None,
    pace: Annotated[float, typer.Option(min=0, max=3600, help="Seconds between periods.")] = 0.5,
) -> None:
    """Watch the daemon run a built-in market for a day. It needs no Kafka and no cluster."""
    from edgefare.cli import demo_day
    from edgefare.cli.logs import start_logging
    from edgefare.cli.pages import serve
    from edgefare.cli.period_rows import PeriodRows
    from edgefare.cli.plan_text import print_plan
    from edgefare.cli.solving import load_kernels
    from edgefare.daemon.settings import Settings
    from edgefare.optimizer import InputError
    from edgefare.research.backtest.simulation import Simulation

    start_logging("text", "warning")
    market, step = demo_day.demo_market(), demo_day.STEP.total_seconds()
    start = datetime.now(UTC).replace(hour=demo_day.FIRST_HOUR, minute=0, second=0, microsecond=0)
    settings = Settings.isolated(
        name="demo",
        # A little under the step, as the plan after the failure starts the count anew.
        period_seconds=step - 1,
        stall_seconds=2 * step,
        node_recovery_seconds=0,
        **({} if port is None else {"http_port": port}),
    )
    simulation = Simulation(market, settings, start)
    status = simulation.daemon.status
    try:
        server = serve(settings, status, simulation.clock)
    except InputError:
        if port is not None:
            raise
        server = serve(settings.model_copy(update={"http_port": 0}), status, simulation.clock)

    with closing(server), suppress(KeyboardInterrupt):
        print(f"Live view: {server.url}/   Metrics: {server.url}/metrics", file=sys.stderr)
        load_kernels()
        print("Each node shows its price for a vCPU-hour and its load.\n", file=sys.stderr)
        rows = PeriodRows([node.name for node in market.nodes], "%H:%M")
        for when, told in islice(demo_day.happenings(market, start), periods or None):
            rows.show(simulation.period_after(when, told))
            time.sleep(pace)
    if status.period:
        print()
        print_plan(status.period.market, status.period.plan)
