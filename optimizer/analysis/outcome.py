"""What a plan really earns when it meets other demand than it was made for."""

from collections.abc import Mapping
from typing import NamedTuple

from edgefare.optimizer.analysis.accounts import accounts
from edgefare.optimizer.analysis.answers import answers
from edgefare.optimizer.model.errors import SolveError
from edgefare.optimizer.model.market import Market
from edgefare.optimizer.model.plan import Allocation, Plan

OVERLOAD_TOLERANCE = 1e-6


class Outcome(NamedTuple):
    earned: float
    """Profit for an hour. What a node was asked for beyond its size earns nothing."""
    overload_vcpu: dict[str, float]
    missed: list[str]
    """The services whose delay limit or budget was not kept, waived ones included."""


def outcome(planned_for: Market, plan: Plan, demand: Mapping[str, dict[str, float]]) -> Outcome:
    return met(planned_for, plan, demand)[0]


def met(
    planned_for: Market, plan: Plan, demand: Mapping[str, dict[str, float]]
) -> tuple[Outcome, dict[tuple[str, str], float]]:
    """Keep the plan's prices, placement and quotas, and let each service answer for `demand`.

    Also returns the vCPU that each service gets on each node. An overloaded one serves all alike.
    """
    market = planned_for.with_demand(demand)
    shares = dict(plan.services)
    # For the demand that was planned, the published allocation settles a service's ties.
    asking = {s.name for s in planned_for.services if s.demand != demand.get(s.name, s.demand)}
    for waived in (False, True):
        if asking:
            shares |= _answers(market, plan, asking, waived)
            asking = {name for name in asking if shares[name] is plan.services[name]}
    if asking:
        raise SolveError(f"{min(asking)} has no answer even with its limits waived")
    books = accounts(market, plan.model_copy(update={"services": shares}))
    earned, overload = books.profit, {}
    for node in market.nodes:
        if (excess := books.nodes[node.name].sold - node.vcpu) > OVERLOAD_TOLERANCE * node.vcpu:
            overload[node.name] = excess
            price, sold = plan.prices[node.name], books.nodes[node.name].sold
            paid = sum(
                s.pays(price) * shares[s.name].vcpu.get(node.name, 0) for s in market.services
            )
            earned -= excess * (paid / sold - node.variable_cost / node.vcpu)
    served = {
        (name, node): vcpu
        * (1 - overload[node] / books.nodes[node].sold if node in overload else 1)
        for name, share in shares.items()
        for node, vcpu in share.vcpu.items()
    }
    missed = [name for name, share in shares.items() if share.waived]
    return Outcome(earned, overload, missed), served


def _answers(market: Market, plan: Plan, names: set[str], waived: bool) -> dict[str, Allocation]:
    services = tuple(service for service in market.services if service.name in names)
    if waived:
        shares = {name: plan.services[name].model_copy(update={"waived": True}) for name in names}
        plan = plan.model_copy(update={"services": shares})
    found = answers(market.model_copy(update={"services": services}), plan)
    return {name: share for name, share in found.items() if share}
