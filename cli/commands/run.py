"""`edgefare run`"""

from contextlib import suppress
from typing import Annotated

import typer

from edgefare.cli.options import ANY_SETTING, RUN_PANEL, Config, MarketFile, Servers, settings_from


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=RUN_PANEL, context_settings=ANY_SETTING)(run)


def run(
    context: typer.Context,
    config: Config = None,
    market_file: MarketFile = None,
    kafka_servers: Servers = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Plan and export, and change nothing outside.")
    ] = False,
) -> None:
    """Run the daemon: events from Kafka, prices and placement out.

    Every setting is also a flag and a variable: --period-seconds 60, EDGEFARE_PERIOD_SECONDS=60.
    """
    from edgefare.cli.service import run_until_stopped

    flags = {"market_file": market_file, "kafka_servers": kafka_servers, "dry_run": dry_run or None}
    with suppress(KeyboardInterrupt):
        run_until_stopped(settings_from(config, context.args, **flags))
