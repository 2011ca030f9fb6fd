"""`edgefare diff`: what differs between two plans."""

import json
from pathlib import Path
from typing import Annotated

import typer

from edgefare.cli import solving


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Plan a market")(diff)


def diff(
    before: Annotated[Path, typer.Argument(help="A plan from `solve --json`.", show_default=False)],
    after: Annotated[Path, typer.Argument(help="The plan to compare.", show_default=False)],
    as_json: solving.JsonOption = False,
) -> None:
    """Compare two plans: profit, prices, placement, quotas and waivers."""
    from edgefare.adapters.files import load_plan
    from edgefare.adapters.report.changes import differences
    from edgefare.adapters.report.wording import money
    from edgefare.cli.plan_text import say, terminal

    old, new = load_plan(before), load_plan(after)
    found = list(differences(old, new))
    if as_json:
        both = {
            key: [getattr(old, key), getattr(new, key)] for key in ("status", "scheme", "profit")
        }
        print(json.dumps({"version": 1, **both, "changes": [change._asdict() for change in found]}))
        return
    console, gain = terminal(), new.profit - old.profit
    share = f", {gain / abs(old.profit):+z.1%}" if old.profit else ""
    say(
        console,
        f"Profit {money(old.profit)} -> {money(new.profit)} ({money(gain, '+')}{share})",
        "bold",
    )
    for key in ("status", "scheme"):
        if getattr(old, key) != getattr(new, key):
            say(console, f"{key.capitalize()} {getattr(old, key)} -> {getattr(new, key)}")
    for change in found:
        say(console, f"  {change.text}")
    if not found:
        say(console, "Prices, placement, waivers, quotas and the vCPU bought are the same.")
