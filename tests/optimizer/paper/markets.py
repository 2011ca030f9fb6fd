"""Small random requests in round numbers, so that ties, budgets and waivers are common."""

import random

from edgefare.optimizer import InputError, Market, Pins, solve
from tests.optimizer.cases import waived_priority


def random_market(rng, nodes, most_services=3):
    pick, names = rng.choice, [f"n{j}" for j in range(nodes)]
    points = [f"a{i}" for i in range(rng.randint(1, 3))]
    prices = [
        {"price_levels": [0.005, 0.01, 0.02]},
        {"price_levels": [0.02, 0.03, 0.05]},
        {"price_range": {"min": 0.01, "max": 0.04, "bits": 2}},
    ]

    def node(name):
        sizes = {"vcpu": pick([10, 20, 40, 100]), "storage_gb": pick([20, 40, 100])}
        costs = {"fixed_cost": pick([0, 0.1, 0.3]), "variable_cost": pick([0, 0.1, 0.4])}
        return {"name": name, "startup_cost": pick([0, 0.01]), **sizes, **costs, **pick(prices)}

    def point(name):
        delays = {n: pick([5, 10, 20, 40, 70]) for n in names if rng.random() < 0.9}
        return {"name": name, "delay_ms": delays, "cloud_delay_ms": pick([30, 60, 60])}

    def service(k):
        demand = {point: pick([0, 5, 10, 20]) for point in points}
        return {
            "name": f"s{k}",
            "demand": demand,
            "delay_penalty": pick([0, 0.0002, 0.0005, 0.001]),
            "size_gb": pick([10, 20]),
            "placement_cost": pick([0, 0.02]),
            "install_cost": pick([0, 0.005]),
            "max_delay_ms": pick([None, 20, 40, 50, 65]),
            "budget": pick([None, None, sum(demand.values()) * pick([0.008, 0.01, 0.015, 0.02])]),
            "priority": pick([1, 1, 2]),
        }

    return Market.from_dict(
        {
            "version": 1,
            "cloud": {"price": 0.01},
            "nodes": [node(name) for name in names],
            "access_points": [point(name) for name in points],
            "services": [service(k) for k in range(rng.randint(1, most_services))],
            "limits": {"max_price_steps": pick([None, 0, 1]), "max_moves": pick([None, 0, 1])},
        }
    )


def random_request(seed, nodes=None, most_services=3):
    """A market and keywords for `solve`, often with an earlier plan or a pin."""
    rng = random.Random(seed)
    market = random_market(rng, nodes or rng.randint(1, 3), most_services)
    terms = {"scheme": rng.choice(["dyn", "dyn", "flat", "avg"]), "strict": rng.random() < 0.15}
    if rng.random() < 0.5:
        earlier = market.to_dict()
        for service in earlier["services"]:
            service["demand"] = {point: rng.choice([0, 10, 20]) for point in service["demand"]}
        terms["previous"] = solve(Market.from_dict(earlier), terms["scheme"])
    pair = frozenset({("s0", "n0")})
    price = {"n0": market.levels(market.nodes[0])[1]} if terms["scheme"] != "avg" else {}
    pins = [Pins(placed=pair), Pins(barred=pair), Pins(prices=price), *[Pins()] * 5]
    return market, terms | {"pins": rng.choice(pins)}


def outcome(market, **terms):
    """What two exact methods must agree on."""
    try:
        plan = solve(market, **terms)
    except InputError:
        return {"status": "refused"}
    if plan.status == "infeasible":
        return {"status": plan.status}
    return {
        "status": plan.status,
        "waived": waived_priority(market, plan),
        "limits_exceeded": plan.limits_exceeded,
        "profit": plan.profit,
    }
