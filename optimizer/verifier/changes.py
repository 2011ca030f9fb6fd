"""Checks what a plan says about the step from the one before it, with no code of any method."""

import math
from collections.abc import Iterator
from dataclasses import replace

from edgefare.optimizer.model.pins import Pins
from edgefare.optimizer.model.plan import Plan
from edgefare.optimizer.request import Request


def change_faults(request: Request, plan: Plan) -> Iterator[str]:
    """Broken pins, a wrong transition cost, and limits that are exceeded without a word."""
    market, pins, previous = request.market, request.pins, request.previous
    nodes = {node.name: node for node in market.nodes}
    services = {service.name: service for service in market.services}

    def present(pairs: frozenset[tuple[str, str]]) -> set[tuple[str, str]]:
        return {pair for pair in pairs if pair[0] in services and pair[1] in nodes}

    placements, required = plan.placements, request.required
    for service, node in sorted((present(required) - placements) | (pins.barred & placements)):
        yield f"the pin of {service} on {node} is not kept"
    for name in pins.prices.keys() & nodes.keys():
        if not math.isclose(plan.prices.get(name, math.nan), pins.prices[name], rel_tol=1e-9):
            yield f"the pinned price of {name} is not kept"

    cost, exceeded = 0.0, False
    if previous:
        cost += sum(services[name].install_cost for name, _ in placements - previous.placements)
        cost += sum(
            nodes[name].startup_cost for name in plan.prices.keys() - previous.prices.keys()
        )
        exempt = Pins() if pins.within_limits else replace(pins, placed=required)
        moved = (placements ^ present(previous.placements)) - exempt.placed - exempt.barred
        limits = market.limits
        exceeded = limits.max_moves is not None and len(moved) > limits.max_moves
        if limits.max_price_steps is not None and plan.scheme != "avg":
            for name in (plan.prices.keys() & previous.prices.keys()) - exempt.prices.keys():
                levels = sorted(set(market.levels(nodes[name])))
                steps = _rank(levels, plan.prices[name]) - _rank(levels, previous.prices[name])
                exceeded |= abs(steps) > limits.max_price_steps
    if not math.isclose(cost / request.period_hours, plan.transition_cost, abs_tol=1e-12):
        yield f"the transition cost is {cost / request.period_hours}, not {plan.transition_cost}"
    if exceeded != plan.limits_exceeded:
        yield f"limits_exceeded should be {exceeded}"


def _rank(levels: list[float], price: float) -> int:
    return min(range(len(levels)), key=lambda rank: abs(levels[rank] - price))
