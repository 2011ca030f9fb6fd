"""The markets of the solver's benchmark: stored ones, and fresh draws like them."""

import os
import random
from pathlib import Path

from edgefare.adapters.files import load_market
from edgefare.optimizer import Market
from edgefare.research.generator import first_draw_without_waivers, generate
from edgefare.research.recipe import Recipe
from tests.optimizer.cases import CASES

SIZES = (1, 2, 3, 4, 6)


def stored(folder: str, pattern: str = "*-m*") -> dict[str, Market]:
    """EDGEFARE_CASES may name a folder with more markets than the tests have."""
    root = Path(os.environ.get("EDGEFARE_CASES", CASES))
    return {path.stem: load_market(path) for path in sorted(root.glob(f"{folder}/{pattern}.json"))}


def m5(nodes: int, seed: int) -> Market:
    """The paper's parameters, drawn until no waiver is needed."""
    recipe = Recipe(nodes=nodes)
    return generate(recipe, seed, first_draw_without_waivers(recipe, seed))


def roomy(points: int, nodes: int, services: int, seed: int) -> Market:
    """Nodes that hold about 70% of the demand, at the M5 sizes' cost for a vCPU."""
    unit = round(0.7 * 27.5 * points * services / nodes / (sum(SIZES) / len(SIZES)))
    least, most = unit * min(SIZES), unit * max(SIZES)
    recipe = Recipe(
        access_points=points,
        nodes=nodes,
        services=services,
        graph_size=max(100, points + nodes),
        node_vcpu=tuple(unit * size for size in SIZES),
        storage_gb_per_vcpu=10 * max(services, 10) / unit,
        fixed_cost=(0.0049 * least, 0.0047 * most),
        variable_cost=(0.0039 * least, 0.0038 * most),
        budget=(15 * points, 30 * points),
    )
    return generate(recipe, seed)


def next_period(market: Market, seed: int) -> Market:
    """Every demand moved up or down by 5%."""
    pick, data = random.Random(seed), market.to_dict()
    for service in data["services"]:
        demand = service["demand"]
        service["demand"] = {point: demand[point] * pick.choice((0.95, 1.05)) for point in demand}
    return Market.from_dict(data)
