"""A quote for a person to read."""

from collections.abc import Iterator, Mapping
from typing import Any

from edgefare.adapters.report.assessment import amount
from edgefare.cli.plan_text import say, table, terminal
from edgefare.research.assessment.case import HOURS_PER_MONTH

Quote = Mapping[str, Any]


def print_quote(quote: Quote) -> None:
    console, tenant = terminal(), quote["tenant"]
    say(
        console,
        f"For {quote['service']}, with a mean demand of {tenant['vcpu']['mean']:,.1f} vCPU",
        "bold",
    )
    rows = [
        ("Bill per hour", *(_ranged(own["bill"], amount) for own in (tenant, tenant["cloud"]))),
        (
            "Bill per month",
            *(amount(own["bill"]["mean"] * HOURS_PER_MONTH) for own in (tenant, tenant["cloud"])),
        ),
        *(
            (label, *(_ranged(own[key], "{:,.1f}".format) for own in (tenant, tenant["cloud"])))
            for label, key in (
                ("Mean delay, ms", "delay_ms"),
                ("Worst delay, ms", "worst_delay_ms"),
            )
        ),
        ("Served at the edge", _ranged(tenant["edge_share"], "{:.0%}".format), "0%"),
    ]
    say(console)
    console.print(table(("", ">On the platform", ">In the cloud alone"), rows))
    say(console)
    for line in _tenant_notes(quote):
        say(console, line)
    if "operator" in quote:
        say(console)
        say(console, "For the operator", "bold")
        for line in _operator_notes(quote["operator"]):
            say(console, line)


def _ranged(spread: Mapping[str, float], written: Any) -> str:
    mean, low, high = (written(spread[key]) for key in ("mean", "low", "high"))
    return mean if low == high else f"{mean} ({low} to {high})"


def _tenant_notes(quote: Quote) -> Iterator[str]:
    tenant = quote["tenant"]
    if quote["periods"]:
        yield f"Ranges are over {quote['solved_periods']} of {quote['periods']} past periods."
    else:
        yield "Ranges are for all demand being 20% lower or higher."
    yield "Bills include the cloud and any fee. The worst delay is that of the worst access point."
    yield f"Under these terms a vCPU-hour at the edge costs at most {tenant['highest_price']:g}."
    if "survives_share" in tenant:
        yield f"It would survive any node's loss for {tenant['survives_share']:.0%} of the time."
    if share := tenant["missed_share"]:
        yield f"Its delay limit or budget would not be kept for {share:.0%} of the time."


def _operator_notes(operator: Quote) -> Iterator[str]:
    yield (
        f"The deal changes the profit by {amount(operator['gain'], '+')} ± "
        f"{amount(operator['error'])} per hour."
    )
    if operator["mean_price"] is None:
        yield "The service would buy nothing at the edge."
    else:
        yield (
            f"The service would buy {operator['edge_vcpu']:,.1f} vCPU at a mean price of "
            f"{operator['mean_price']:.4g}. The deal pays from {operator['break_even_price']:.4g}."
        )
    if "survival_cost" in operator:
        yield f"Surviving a node's loss costs {amount(operator['survival_cost'])} per hour of that."
    for name, effect in operator["displaced"].items():
        missed = effect["missed_share"]
        yield (
            f"Worse off: {name}, with {effect['edge_vcpu']:+z,.1f} vCPU at the edge and a bill of "
            f"{amount(effect['bill'], '+')} per hour"
            + (f", and a limit missed for {missed:.0%} more of the time." if missed > 0 else ".")
        )
    if not operator["displaced"]:
        yield "No other tenant is worse off."
