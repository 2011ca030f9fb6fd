"""Small markets in round numbers, so that ties, budgets, eligibility and waivers all occur."""

import random

from edgefare.optimizer import Market, Pins, Plan


def random_market(seed, nodes=3, services=3, points=3, limits=False, resources=False):
    pick = random.Random(seed)
    names = [f"n{j}" for j in range(pick.randint(max(nodes - 1, 1), nodes))]
    places = [f"a{i}" for i in range(pick.randint(1, points))]
    data = {
        "version": 1,
        "cloud": {"price": pick.choice([0.01, 0.02]), "delay_ms": pick.choice([40, 60])},
        "price_levels": pick.sample([0.01, 0.02, 0.03, 0.05], 2),
        "nodes": [_node(pick, name) for name in names],
        "access_points": [_point(pick, place, names) for place in places],
        "services": [
            _service(pick, f"s{k}", names, places) for k in range(pick.randint(1, services))
        ],
    }
    if limits:
        data["limits"] = _maybe(pick, 0.6, max_price_steps=[0, 1], max_moves=[0, 1, 2])
    for node in data["nodes"] if resources else ():
        node |= _maybe(pick, 0.7, memory_gb=[8, 16], resources=[{"gpu": 1}, {"gpu": 2}])
    for service in data["services"] if resources else ():
        service |= _maybe(pick, 0.6, memory_gb=[4, 9], resources=[{"gpu": 1}])
    return Market.from_dict(data)


def with_contracts(market, seed):
    """Caps and fixed prices: below, at, between and above the levels and the cloud's price."""
    pick, data = random.Random(f"contracts {seed}"), market.to_dict()
    for service in data["services"]:
        if key := pick.choice(["max_price", "max_price", "price", None]):
            service["contract"] = {key: pick.choice([0, 0.005, 0.01, 0.02, 0.025, 0.03, 0.07])}
    return Market.from_dict(data)


def random_map(seed, nodes, services, points, width):
    """Sites on a grid of this width in ms, with small nodes, and no budgets or fixed costs."""
    pick = random.Random(seed)
    sites = [(pick.randrange(0, width, 5), pick.randrange(0, 20, 5)) for _ in range(points)]
    hosts = {f"n{j}": pick.choice(sites) for j in range(nodes)}
    free = {"storage_gb": 30, "fixed_cost": 0, "variable_cost": 0}
    return Market.from_dict(
        {
            "version": 1,
            "cloud": {"price": 0.01, "delay_ms": 60},
            "price_levels": [0.01, 0.02, 0.03, 0.05],
            "nodes": [{"name": n, "vcpu": pick.choice([10, 20, 35, 80]), **free} for n in hosts],
            "access_points": [
                {
                    "name": f"a{i}",
                    "delay_ms": {n: 5 + abs(x - u) + abs(y - v) for n, (u, v) in hosts.items()},
                }
                for i, (x, y) in enumerate(sites)
            ],
            "services": [
                {
                    "name": f"s{k}",
                    "demand": {f"a{i}": pick.choice([5, 10, 12]) for i in range(points)},
                    "delay_penalty": pick.choice([0, 0.0002, 0.0005, 0.0008, 0.001]),
                    "size_gb": pick.choice([10, 20]),
                    **_maybe(pick, 0.6, max_delay_ms=[25, 35, 45, 50]),
                }
                for k in range(services)
            ],
        }
    )


def random_history(seed, market):
    """A previous plan, which need not have been a good one, and pins."""
    pick = random.Random(-seed - 1)
    prices = {n.name: pick.choice(market.levels(n)) for n in market.nodes if pick.random() < 0.7}
    shares = {
        s.name: {"vcpu": {n: 1 for n in [*prices, "gone"] if pick.random() < 0.5}, "cloud_vcpu": 0}
        for s in market.services
    }
    previous = Plan(status="feasible", profit=0, prices=prices | {"gone": 1}, services=shares)
    pairs = [(s.name, n.name) for s in market.services for n in market.nodes]
    pick.shuffle(pairs)
    node = pick.choice(market.nodes)
    pins = Pins(
        prices={node.name: pick.choice(market.levels(node))} if pick.random() < 0.2 else {},
        placed=frozenset(pairs[: pick.random() < 0.2]),
        barred=frozenset(pairs[1 : 1 + (pick.random() < 0.2)]),
    )
    return {"previous": previous, "pins": pins, "period_hours": 0.5}


def _maybe(pick, odds, **choices):
    return {key: pick.choice(values) for key, values in choices.items() if pick.random() < odds}


def _node(pick, name):
    return {
        "name": name,
        "vcpu": pick.choice([10, 20, 30, 60]),
        "storage_gb": pick.choice([20, 40, 100]),
        "fixed_cost": pick.choice([0, 0.1, 0.2]),
        "variable_cost": pick.choice([0, 0.1, 0.3]),
        **_maybe(pick, 0.3, labels=[{"gpu": "true"}], startup_cost=[0.05]),
        **_maybe(pick, 0.2, price_levels=[[0.005, 0.02], [0.04], [0.01, 0.03, 0.06]]),
    }


def _point(pick, name, nodes):
    delays = {n: pick.choice([5, 10, 20, 30, 40, 50, 70]) for n in nodes if pick.random() < 0.9}
    return {"name": name, "delay_ms": delays, **_maybe(pick, 0.2, cloud_delay_ms=[20, 80])}


def _service(pick, name, nodes, places):
    return {
        "name": name,
        "demand": {place: pick.choice([0, 5, 10, 10, 20]) for place in places},
        "delay_penalty": pick.choice([0, 0.0002, 0.0005, 0.001, 0.002]),
        "size_gb": pick.choice([10, 20, 30]),
        **_maybe(pick, 0.6, max_delay_ms=[20, 30, 40, 50], placement_cost=[0.02, {nodes[0]: 0.05}]),
        **_maybe(pick, 0.3, budget=[0.2, 0.4, 0.6, 1], priority=[2, 0.5], install_cost=[0.02]),
        **_maybe(
            pick,
            0.1,
            max_access_delay_ms=[20, 40],
            requires=[{"gpu": "true"}],
            excluded=[{places[0]: [nodes[0]]}],
        ),
    }


def contested_market(seed, nodes=3, services=2, points=3):
    """Nodes both cheaper and dearer than the cloud, and budgets near the all-cloud bill."""
    pick, data = (
        random.Random(f"contested {seed}"),
        random_market(seed, nodes, services, points).to_dict(),
    )
    data["cloud"]["price"] = 0.02
    for node in data["nodes"]:
        levels = pick.sample([0.005, 0.015, 0.02, 0.03, 0.05], 2)
        node |= {"price_levels": levels, "fixed_cost": 0.01, "variable_cost": 0, "storage_gb": 50}
    for service in data["services"]:
        bill = 0.02 * sum(service["demand"].values())
        service |= _maybe(pick, 0.7, budget=[bill * share for share in (0.8, 0.9, 1, 1.1, 1.3)])
        service |= _maybe(pick, 0.7, max_delay_ms=[25, 35, 45])
    return Market.from_dict(data)
