"""Reads the state out as the optimizer's input."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from edgefare.daemon.demand.window import estimate, with_headroom
from edgefare.daemon.ports import Pair
from edgefare.daemon.state.overlay import JOINING_TERMS, State, overlaid
from edgefare.optimizer import Market, Pins
from edgefare.optimizer.model.market import AccessPoint, Node


class Freshness(NamedTuple):
    age_by_service: dict[str, float]
    """The age of each service's oldest reading."""
    stale_share: float
    """The share of all demanded vCPU whose reading is stale."""


def market_now(
    state: State, usable: Collection[str], free_millicores: Mapping[str, int], now: float
) -> Market:
    """The market on the `usable` nodes, none of them larger than the cluster has room for."""
    nodes = {
        name: _node(state, node, free_millicores[name] / 1000)
        for name, node in state.nodes.items()
        if name in usable and free_millicores.get(name, 0) > 0
    }
    data = state.file.model_dump(exclude={"nodes", "access_points", "services"})
    data["cloud"]["price"] = overlaid(state.memory.platform, "cloud_price", state.file.cloud.price)
    data["limits"] = {
        name: getattr(state.settings, name) if limit is None else limit
        for name, limit in data["limits"].items()
    }
    data["nodes"] = list(nodes.values())
    data["access_points"] = [_point(state, point, nodes) for point in state.points.values()]
    data["services"] = [_service(state, name, nodes, now) for name in state.services]
    return Market.from_dict(data)


def pins_now(state: State, unavailable: set[Pair]) -> Pins:
    """The operator's pins. A pair that cannot run is barred, even if it is pinned."""
    prices = {name: overlaid(state.memory.nodes.get(name), "pinned_price") for name in state.nodes}
    placements = {
        (service, node): fact.value
        for service, facts in state.memory.placement_pins.items()
        for node, fact in facts.items()
    }
    return Pins(
        prices={name: price for name, price in prices.items() if price is not None},
        placed=frozenset(pair for pair, on in placements.items() if on) - unavailable,
        barred=frozenset(pair for pair, on in placements.items() if on is False) | unavailable,
    )


def freshness(state: State, now: float) -> Freshness:
    ages, stale, total = {}, 0.0, 0.0
    for service in state.services:
        ages[service] = 0.0
        for vcpu, time in _readings(state, service):
            ages[service] = max(ages[service], now - time)
            total += vcpu
            stale += vcpu if now - time > state.settings.stale_after_seconds else 0.0
    return Freshness(ages, stale / total if total else 0.0)


def _readings(state: State, service: str) -> Iterator[tuple[float, float]]:
    heard = state.memory.demand.get(service, {})
    for point, series in heard.items():
        if point in state.points:
            yield series.vcpu, min(series.time, series.arrived)
    if listed := state.listed.get(service):
        for point, vcpu in listed.demand.items():
            if vcpu and point not in heard:
                yield vcpu, state.memory.since


def _node(state: State, node: Node, free: float) -> dict[str, Any]:
    data = node.model_dump()
    for name in ("vcpu", "storage_gb", "labels", "fixed_cost"):
        data[name] = overlaid(state.memory.nodes.get(node.name), name, data[name])
    if free < data["vcpu"]:
        # The variable cost is stated at full load; a vCPU must go on costing the same.
        data["variable_cost"] *= free / data["vcpu"]
        data["vcpu"] = free
    return data


def _point(state: State, point: AccessPoint, nodes: Collection[str]) -> dict[str, Any]:
    heard = state.memory.delays
    delays = {
        node: overlaid(heard.get(node), point.name, point.delay_ms.get(node)) for node in nodes
    }
    reachable = {node: delay for node, delay in delays.items() if delay is not None}
    return point.model_dump(exclude={"delay_ms"}) | {"delay_ms": reachable}


def _service(state: State, name: str, nodes: Collection[str], now: float) -> dict[str, Any]:
    listed = state.listed.get(name)
    joined: dict[str, Any] = {"name": name, "demand": {}, "excluded": {}}
    data = listed.model_dump() if listed else joined
    for term in JOINING_TERMS:
        data[term] = overlaid(state.memory.services.get(name), term, data.get(term))
    for point, series in state.memory.demand.get(name, {}).items():
        if point in state.points:
            data["demand"][point] = estimate(series, state.settings, now)
    data["demand"] = {p: with_headroom(vcpu, state.settings) for p, vcpu in data["demand"].items()}
    data["excluded"] = {
        point: [node for node in barred if node in nodes]
        for point, barred in data["excluded"].items()
    }
    if isinstance(costs := data.get("placement_cost"), dict):
        data["placement_cost"] = {node: cost for node, cost in costs.items() if node in nodes}
    return data
