"""The services' simplex on menus too large to enumerate, against HiGHS in the verifier."""

import numpy as np
import pytest

from edgefare.optimizer import verify
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.request import Request
from tests.optimizer.random_markets import random_market
from tests.optimizer.test_against_brute_force import SEEDS


@pytest.mark.parametrize("seed", SEEDS)
def test_every_answer_is_a_cheapest_one(seed):
    market, dice = random_market(seed, nodes=14, services=1, points=30), np.random.default_rng(seed)
    market = market.model_copy(
        update={"services": (market.services[0].model_copy(update={"size_gb": 0}),)}
    )
    problem = Problem(Request(market))
    for _ in range(10):
        menu = {n.name: dice.choice(market.levels(n)) for n in market.nodes if dice.random() < 0.7}
        placements = {("s0", name) for name in menu}
        plan = problem.recompute(menu, placements) or problem.recompute(menu, placements, {"s0"})
        assert verify(market, plan) == []
