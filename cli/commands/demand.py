"""`edgefare demand`"""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from edgefare.cli.options import ANY_SETTING, RUN_PANEL, Config, MarketFile, settings_from
from edgefare.cli.solving import seconds

if TYPE_CHECKING:
    from edgefare.daemon.demand.tracking import PastDemand
    from edgefare.daemon.settings import Settings
    from edgefare.optimizer import Market

MAX_TIMES = 1_000_000


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=RUN_PANEL, context_settings=ANY_SETTING)(demand)


def demand(
    context: typer.Context,
    past: Annotated[
        float, typer.Option(parser=seconds, metavar="TIME", help="How far back, as in 7d.")
    ] = 7 * 86400,
    config: Config = None,
    market_file: MarketFile = None,
) -> None:
    """Print past demand from Prometheus, as a trace for `replay`.

    It takes the same settings as `run`, and has a time for each period.
    """
    from edgefare.adapters.files import load_market
    from edgefare.optimizer import InputError

    settings = settings_from(config, context.args, market_file=market_file)
    if not (settings.market_file and settings.prometheus_url):
        raise InputError("it needs the settings market_file, prometheus_url and prometheus_queries")
    trace = read_past(settings, load_market(settings.market_file), past)
    series: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for time, readings in trace:
        for pair, vcpu in readings.items():
            series.setdefault(pair, []).append((time.timestamp(), repr(vcpu)))
    result = [
        {"metric": {"service": service, "access_point": point}, "values": values}
        for (service, point), values in series.items()
    ]
    print(json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}}))


def read_past(settings: "Settings", market: "Market", span: float) -> "PastDemand":
    from edgefare.adapters.prometheus.source import past_demand
    from edgefare.optimizer import InputError

    if not settings.prometheus_url:
        raise InputError("--past: needs the settings prometheus_url and prometheus_queries")
    if not 0 < span / settings.period_seconds <= MAX_TIMES:
        raise InputError(f"--past: should span from one to {MAX_TIMES:,} periods")
    if not (trace := past_demand(settings, market, span, settings.period_seconds)):
        raise OSError("no query has returned any demand")
    return trace
