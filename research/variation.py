"""What a sweep can vary in a market: four factors and three counts."""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any

from edgefare.adapters.files.overrides import with_changes
from edgefare.optimizer import InputError, Market
from edgefare.optimizer.model.errors import unknown

FACTORS = {
    "cloud_price": "cloud.price",
    "delay_penalty": "services.*.delay_penalty",
    "demand": "services.*.demand",
    "capacity": "nodes.*.vcpu",
}
COUNTS = ("access_points", "nodes", "services")


def parse_axes(texts: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """From `cloud-price=0.5,1,2` and the like."""
    axes: dict[str, tuple[float, ...]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        name = name.strip().replace("-", "_")
        if name not in (*FACTORS, *COUNTS):
            known = [*FACTORS, *COUNTS]
            raise InputError(f"{unknown('parameter', name, known)} (one of {', '.join(known)})")
        if name in axes:
            raise InputError(f"{name} is varied twice; list all its values at once")
        try:
            axes[name] = tuple(sorted({float(value) for value in listed.split(",")}))
        except ValueError:
            raise InputError(f"{text}: should list numbers, as in {name}=1,2,4") from None
        if not all(0 <= value < math.inf for value in axes[name]):
            raise InputError(f"{text}: the values should be finite, and not below 0")
        if name in COUNTS and not all(value.is_integer() for value in axes[name]):
            raise InputError(f"{text}: the values should be whole numbers")
    return axes


def scaled(market: Market, values: Mapping[str, float]) -> Market:
    factors = [f"{path}*={values[name]!r}" for name, path in FACTORS.items() if name in values]
    return with_changes(market, factors)


def subset(market: Market, values: Mapping[str, float], seed: int) -> Market:
    """Keeps as many of each part as `values` says. A seed's smaller sets lie within its larger."""
    if not values.keys() & {*COUNTS}:
        return market
    data, kept = market.to_dict(), {}
    for part in COUNTS:
        names = [entry["name"] for entry in data[part]]
        if (count := int(values.get(part, len(names)))) > len(names):
            raise InputError(f"{part}={count}: the market has only {len(names)}")
        random.Random(f"{seed}/{part}").shuffle(names)
        kept[part] = set(names[:count])
        data[part] = [entry for entry in data[part] if entry["name"] in kept[part]]
    nodes, points = kept["nodes"], kept["access_points"]
    for point in data["access_points"]:
        point["delay_ms"] = _only(point["delay_ms"], nodes)
    for service in data["services"]:
        service["demand"] = _only(service["demand"], points)
        excluded = _only(service.get("excluded", {}), points)
        service["excluded"] = {p: [n for n in names if n in nodes] for p, names in excluded.items()}
        if isinstance(service.get("placement_cost"), dict):
            service["placement_cost"] = _only(service["placement_cost"], nodes)
    return Market.from_dict(data)


def _only(mapping: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in mapping.items() if name in names}
