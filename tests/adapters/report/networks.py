"""Markets in shapes that are hard to draw, each with a plan that takes no time to make."""

from functools import cache

import numpy as np

from edgefare.adapters.files.market import Geography
from edgefare.optimizer import Market, Plan
from edgefare.optimizer.model.plan import Allocation

SHAPES = ("even", "outlier", "two cities", "strip")
SERVICES = 6


@cache
def network(count, shape):
    """`count` nodes, of which a third are off, and twice as many access points."""
    dice = np.random.default_rng(count)
    places = dice.uniform(size=(2 * count, 2))
    if shape == "outlier":
        places[0] += (-4, 9)
    elif shape == "two cities":
        places[::2] += (3, 30)
    elif shape == "strip":
        places *= (8, 1)
    nodes = [f"edge-zone-{n}" for n in range(count)]
    points = [f"zone-{n}" for n in range(2 * count)]
    delays = 2 + np.linalg.norm(places[:, None] - places[:count], axis=2)
    on = [n for n in range(count) if n % 3 != 2]

    services, shares = [], {}
    for k in range(SERVICES):
        demand = dict(zip(points, dice.uniform(1, 9, len(points)).tolist(), strict=True))
        services.append({"name": f"app-{k}", "demand": demand, "delay_penalty": 0, "size_gb": 5})
        own, vcpu, routing = on[k % 2 :: 2], {}, {}
        for point, row in zip(points, delays, strict=True):
            node = nodes[own[row[own].argsort()[k // 2 % len(own)]]]
            routing[point] = {node: demand[point]}
            vcpu[node] = vcpu.get(node, 0) + demand[point]
        shares[f"app-{k}"] = Allocation(vcpu=vcpu, cloud_vcpu=0, routing=routing)
    sizes = {"storage_gb": 100, "fixed_cost": 0.5, "variable_cost": 0.4}
    market = {
        "version": 1,
        "cloud": {"price": 0.01, "delay_ms": 60},
        "price_levels": [0.035],
        "nodes": [{"name": name, "vcpu": 900 + 7 * n, **sizes} for n, name in enumerate(nodes)],
        "access_points": [
            {"name": point, "delay_ms": dict(zip(nodes, row.tolist(), strict=True))}
            for point, row in zip(points, delays, strict=True)
        ],
        "services": services,
    }
    prices = {nodes[n]: 0.035 for n in on}
    plan = Plan(status="feasible", profit=12345.678, prices=prices, services=shares)
    positions = [tuple(place) for place in (40 + 0.1 * places).tolist()]
    geography = Geography(
        dict(zip(nodes, positions, strict=False)), dict(zip(points, positions, strict=True))
    )
    return Market.from_dict(market), plan, geography
