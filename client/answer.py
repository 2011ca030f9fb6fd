"""A service's own best answer to the prices that it was offered."""

from collections.abc import Mapping
from dataclasses import dataclass

from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.optimizer import InputError, Market
from edgefare.optimizer.model.errors import unknown

TOLERANCE = 1e-6
Routing = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Answer:
    """Costs are for an hour: the bill, plus the delay at the service's penalty."""

    vcpu: dict[str, float]
    cloud_vcpu: float
    routing: dict[str, dict[str, float]]
    cost: float
    published_cost: float

    @property
    def agrees(self) -> bool:
        """Whether the published allocation costs what the best one does. Ties may differ."""
        return abs(self.published_cost - self.cost) <= TOLERANCE * max(1.0, self.cost)


def best_answer(market: Market, published: ServiceAllocation) -> Answer:
    """Solve the service's own problem, for the demand and the menu in `published`.

    `market` gives the nodes, the delays and this service's terms; it needs no other service.
    """
    from edgefare.optimizer.engine.response.best_response import best_response

    name = published.service
    services = {service.name: service for service in market.services}
    if name not in services:
        raise InputError(unknown("service", name, services))
    own = services[name].model_dump() | {"demand": published.demand}
    cloud = market.cloud.model_dump() | {"price": published.cloud_price}
    market = Market.from_dict(market.to_dict() | {"cloud": cloud, "services": [own]})
    best = best_response(market, name, published.prices, published.waived)
    if best is None:
        raise InputError(f"{name} cannot keep its delay limit and budget on the nodes offered")
    cost = _cost(market, published.prices, best.routing)
    published_cost = _cost(market, published.prices, published.routing)
    return Answer(best.vcpu, best.cloud_vcpu, best.routing, cost, published_cost)


def _cost(market: Market, prices: Mapping[str, float], routing: Routing) -> float:
    service, total = market.services[0], 0.0
    for point in market.access_points:
        flows = routing.get(point.name, {})
        to_cloud = service.demand.get(point.name, 0.0) - sum(flows.values())
        total += to_cloud * (market.cloud.price + service.delay_penalty * market.cloud_delay(point))
        for node, flow in flows.items():
            if node not in point.delay_ms:
                raise InputError(f"the market has no delay from {point.name!r} to {node!r}")
            total += flow * (prices[node] + service.delay_penalty * point.delay_ms[node])
    return total
