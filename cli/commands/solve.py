"""`edgefare solve`: one plan for one market."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from edgefare.cli import solving

INFEASIBLE = 3


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(solve)


def solve(
    market_file: solving.MarketArgument,
    as_json: solving.JsonOption = False,
    scheme: solving.SchemeOption = "dyn",
    method: Annotated[
        Literal["auto", "kkt", "duality", "single-node"],
        typer.Option(help="Edgefare's own search, or one of the paper's methods."),
    ] = "auto",
    solver: Annotated[
        Literal["highs", "gurobi"], typer.Option(help="The MILP solver for kkt and duality.")
    ] = "highs",
    time_limit: Annotated[float, typer.Option(metavar="S", help="Seconds to search.")] = 60,
    strict: Annotated[
        bool, typer.Option("--strict", help="Waive nothing; the answer may be infeasible.")
    ] = False,
    changes: solving.ChangesOption = None,
    previous: Annotated[
        Path | None,
        typer.Option(
            metavar="PLAN", help="The plan in force: moving from it costs and is limited."
        ),
    ] = None,
    period_minutes: Annotated[
        float, typer.Option(help="With --previous, the time over which one-off costs are spread.")
    ] = 5,
    seed: Annotated[int, typer.Option(help="Seed of the search on large markets.")] = 0,
    work_limit: Annotated[
        float | None,
        typer.Option(help="Stop after this much work (about core-seconds), so that runs repeat."),
    ] = None,
) -> None:
    """Find the most profitable prices and placement for a market."""
    from edgefare import optimizer
    from edgefare.adapters.files import load_plan, read_market
    from edgefare.adapters.files.overrides import with_changes

    source = read_market(market_file)
    market = with_changes(source.market, changes) if changes else source.market
    before = load_plan(previous) if previous else None

    from edgefare.optimizer.warmup import warm_up

    warm_up(solving.announce)
    with solving.progress_line() as progress:
        plan = solving.interruptible(
            lambda stop: optimizer.solve(
                *(market, scheme, method, time_limit),
                solver=solver,
                strict=strict,
                previous=before,
                period_hours=period_minutes / 60,
                stop=stop,
                progress=progress,
                seed=seed,
                work_limit=work_limit,
            )
        )
    if as_json:
        print(json.dumps(plan.to_dict()))
    else:
        from edgefare.cli.plan_text import print_plan

        print_plan(market, plan)
    if plan.status == "infeasible":
        raise typer.Exit(INFEASIBLE)
