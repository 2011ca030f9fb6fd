"""One service's own best answer to a menu."""

from collections.abc import Mapping

from edgefare.optimizer.model.errors import InputError, unknown
from edgefare.optimizer.model.market import Market
from edgefare.optimizer.model.plan import Allocation
from edgefare.optimizer.request import Request


def best_response(
    market: Market, service_name: str, menu: Mapping[str, float], waived: bool = False
) -> Allocation | None:
    """A cheapest allocation at any prices, or None if the service cannot meet its limits."""
    from edgefare.optimizer.engine.problem import Problem

    services = {service.name: service for service in market.services}
    if service_name not in services:
        raise InputError(unknown("service", service_name, services))
    names = [node.name for node in market.nodes]
    for name in menu.keys() - names:
        raise InputError(unknown("node", name, names))
    nodes = tuple(
        node.model_copy(update={"price_levels": (float(menu.get(node.name, 0)),)})
        for node in market.nodes
    )
    alone = services[service_name].model_copy(update={"size_gb": 0.0})
    problem = Problem(Request(market.model_copy(update={"nodes": nodes, "services": (alone,)})))
    placements = {(service_name, node) for node in menu}
    plan = problem.recompute(menu, placements, {service_name} if waived else ())
    return plan.services[service_name] if plan else None
