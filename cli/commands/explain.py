"""`edgefare explain`: why a plan makes one of its choices."""

import json
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgefare.cli import solving

if TYPE_CHECKING:
    from edgefare.optimizer.analysis.explanation import Explainer


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(explain)


def explain(
    market_file: solving.MarketArgument,
    node: Annotated[str | None, typer.Option(help="Why it has its price, or is off.")] = None,
    service: Annotated[
        str | None,
        typer.Option(help="Why it is waived, or is where it is. With --node, why there or not."),
    ] = None,
    plan_file: Annotated[
        Path | None,
        typer.Option("--plan", metavar="PLAN", help="Explain this plan instead of solving first."),
    ] = None,
    scheme: solving.SchemeOption = "dyn",
    time_limit: Annotated[float, typer.Option(metavar="S", help="Seconds for each solve.")] = 10,
    changes: solving.ChangesOption = None,
    previous: solving.PreviousOption = None,
    period_minutes: solving.PeriodOption = 5,
    as_json: solving.JsonOption = False,
) -> None:
    """Ask why: solve each alternative, and show what it would cost or break."""
    from edgefare.adapters.files import load_market, load_plan
    from edgefare.adapters.files.overrides import with_changes
    from edgefare.optimizer import InputError, Market, Pins, Plan, solve, verify
    from edgefare.optimizer.analysis.explanation import Explainer, find_node, find_service
    from edgefare.optimizer.request import Request
    from edgefare.optimizer.warmup import warm_up

    if node is None and service is None:
        raise InputError("say what to explain, with --node, --service or both")
    market = with_changes(load_market(market_file), changes)
    if node is not None:
        find_node(market, node)
    if service is not None:
        find_service(market, service)
    given = load_plan(plan_file) if plan_file else None
    if given and (faults := verify(market, given)):
        raise InputError(f"{plan_file}: is not a plan for this market: {faults[0]}")
    before = load_plan(previous) if previous else None
    terms: dict[str, Any] = {"previous": before, "period_hours": period_minutes / 60}
    terms |= {"scheme": given.scheme if given else scheme, "time_limit": time_limit}
    warm_up(solving.announce)

    def work(stop: threading.Event) -> None:
        def solver(market: Market, pins: Pins) -> Plan:
            with solving.progress_line() as progress:
                return solve(market, pins=pins, stop=stop, progress=progress, **terms)

        request = Request(market, stop=stop, **terms)
        _tell(Explainer(request, given or solver(market, Pins()), solver), node, service, as_json)

    solving.interruptible(work)


def _tell(explainer: "Explainer", node: str | None, service: str | None, as_json: bool) -> None:
    from itertools import takewhile

    from edgefare.adapters.report.alternatives import details, verdict
    from edgefare.adapters.report.wording import money, standing
    from edgefare.cli.plan_text import say, terminal

    market, plan = explainer.market, explainer.plan
    fact, found = explainer.of_service(service, node) if service else explainer.of_node(str(node))
    alternatives = takewhile(lambda _: not explainer.request.stop.is_set(), found)
    if as_json:
        answers = [
            {
                "choice": other.choice,
                "verdict": verdict(market, plan, other),
                "details": details(plan, other),
                "plan": other.plan and other.plan.to_dict(),
            }
            for other in alternatives
        ]
        print(
            json.dumps(
                {"version": 1, "fact": fact, "plan": plan.to_dict(), "alternatives": answers}
            )
        )
        return
    console = terminal()
    say(console, f"{fact}. The plan earns {money(plan.profit)} an hour, {standing(plan)}.")
    for other in alternatives:
        say(console)
        say(console, f"{other.choice}: {verdict(market, plan, other)}", "bold")
        for line in details(plan, other):
            say(console, f"  {line}")
