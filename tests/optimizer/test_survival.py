"""Services that keep their limits through the loss of any one node."""

import random

import numpy as np
import pytest

from edgefare.optimizer import InputError, Market, Pins, solve, verify
from edgefare.optimizer.model.outlook import Outlook
from edgefare.optimizer.request import Request
from tests.optimizer.cases import PROOFS_ONLY, node, service, town
from tests.optimizer.quota_milp import optimum_with_quotas
from tests.optimizer.random_markets import contested_market, random_history, random_market
from tests.optimizer.test_against_brute_force import SCHEMES, assert_optimal
from tests.optimizer.test_certificates import checked
from tests.optimizer.test_quotas import FEW_SEEDS


def asking(name="game", **changes):
    """It needs 32 of its 40 vCPU at the edge."""
    return service(name, **{"max_delay_ms": 20, "survive_node_loss": True, **changes})


def twins(services, vcpu=100, **changes):
    return town([node("a"), node("b", vcpu=vcpu)], services, quotas=True, **changes)


def with_survival(market, seed):
    pick, data = random.Random(seed), market.to_dict() | {"quotas": True}
    for own in data["services"]:
        own["survive_node_loss"] = pick.random() < 0.8
        own.setdefault("max_delay_ms", 40)
    return Market.from_dict(data)


def assert_best(market, plan, best):
    assert_optimal(market, plan, best)
    exposed = [s.priority for s in market.services if plan.services[s.name].survives is False]
    assert sum(exposed) == best.exposed


def ring(nodes=16, **changes):
    """Each node is 10 ms from its neighbours, so only they can stand in for it within 15 ms."""
    names = [f"n{j}" for j in range(nodes)]
    points = [
        {
            "name": f"p{i}",
            "delay_ms": {
                n: 2 + 10 * min((i - j) % nodes, (j - i) % nodes) for j, n in enumerate(names)
            },
        }
        for i in range(nodes)
    ]
    demand = {point["name"]: 10 + 3 * (i % 4) for i, point in enumerate(points)}
    services = [
        asking(demand=demand, max_delay_ms=15),
        asking("maps", demand=demand, max_delay_ms=30, budget=12),
        *(service(f"s{k}", demand=demand, size_gb=30, delay_penalty=0.001) for k in range(7)),
    ]
    return town([node(n) for n in names], services, access_points=points, quotas=True, **changes)


def test_standby_room_is_held_at_the_cost_of_profit():
    plan = solve(twins([asking(), service("other", demand={"town": 200})]))
    game = plan.services["game"]
    assert (plan.status, game.survives, game.fatal_losses) == ("optimal", True, {})
    assert game.quota == pytest.approx({"a": 32, "b": 32})
    assert plan.services["other"].survives is None


@pytest.mark.parametrize("family", [random_market, contested_market])
@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_against_an_enumeration(seed, family):
    market = with_survival(
        family(16 * 10**6 + seed, nodes=2 + seed % 2, services=2, points=2), seed
    )
    scheme = SCHEMES[seed % 5]
    plan = solve(market, scheme, params=PROOFS_ONLY if seed % 3 else None)
    assert_best(market, plan, optimum_with_quotas(market, scheme))


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_against_an_enumeration_after_a_plan_with_limits(seed):
    market = with_survival(random_market(17 * 10**6 + seed, 2, services=2, limits=True), seed)
    history = random_history(seed, market) | {"pins": Pins()}
    assert_best(market, solve(market, **history), optimum_with_quotas(market, **history))


def test_the_higher_priority_gets_the_room_and_the_other_is_told_why():
    plan = solve(twins([asking("low"), asking("high", priority=2)], vcpu=40))
    assert (plan.status, plan.services["high"].survives) == ("optimal", True)
    assert plan.services["low"].survives is False
    cause = "its other quotas cannot keep its delay limit, and no room for more was found"
    assert plan.services["low"].fatal_losses == {"a": cause}


def test_a_loss_that_nothing_could_cover_is_named():
    plan = solve(twins([asking()], vcpu=10))
    assert "even if it had them to itself" in plan.services["game"].fatal_losses["a"]


def test_a_budget_that_the_standby_would_break_is_named():
    nodes = [node("a", price_levels=[0.02]), node("b", price_levels=[0.05])]
    plan = solve(town(nodes, [asking(budget=1)], quotas=True))
    assert "could not keep its budget" in plan.services["game"].fatal_losses["a"]


def test_no_service_is_waived_for_another_to_survive():
    plan = solve(
        twins([asking(priority=9), service("big", demand={"town": 125}, max_delay_ms=20)], 40)
    )
    assert (plan.services["big"].waived, plan.services["game"].survives) == (False, False)


def test_the_limits_on_change_give_way():
    before = solve(twins([asking(survive_node_loss=False)]))
    plan = solve(twins([asking()], limits={"max_moves": 0}), previous=before)
    assert (plan.services["game"].survives, plan.limits_exceeded) == (True, True)


def test_the_verifier_refuses_a_false_claim():
    plan = solve(twins([asking(survive_node_loss=False)]))
    [host], share = plan.prices, plan.services["game"].model_copy(update={"survives": True})
    claimed = plan.model_copy(update={"services": {"game": share}})
    assert verify(twins([asking()]), claimed) == [f"game does not survive the loss of {host}"]


def test_a_certificate_bounds_the_profit_and_says_optimal_only_if_survival_is_free():
    free = town([node("a", fixed_cost=0), node("b", fixed_cost=0)], [asking()], quotas=True)
    assert checked(Request(free))[1].optimal
    for market in (twins([asking()]), twins([asking()], vcpu=10)):
        certificate, verdict = checked(Request(market))
        assert (verdict.optimal, certificate.bound) == (False, pytest.approx(1.6 - 0.1, abs=1e-5))


@pytest.mark.parametrize("method", ["kkt", "duality", "single-node"])
def test_the_papers_methods_refuse_it(method):
    with pytest.raises(InputError, match=f"{method} cannot do survive_node_loss"):
        solve(twins([asking()]), method=method)


def test_with_a_forecast_it_holds_at_the_peak():
    market = twins([asking(), service("other", demand={"town": 200})], forecast={"risk": 0.01})
    demand = np.array([[40.0], [200.0]])
    plan = solve(market, outlook=Outlook(demand[None], 1.5 * demand), work_limit=0.1)
    assert plan.services["game"].survives
    assert min(plan.services["game"].quota[name] for name in "ab") >= 48 - 1e-6


@pytest.mark.parametrize("looks_ahead", [False, True])
def test_a_brief_search_of_a_larger_market_survives_and_restores_it_after_a_loss(looks_ahead):
    market = ring(forecast={"risk": 0.01})
    demand = np.array([list(own.demand.values()) for own in market.services], float)
    outlook = Outlook(np.array([0.9 * demand, demand]), 1.1 * demand) if looks_ahead else None
    first = solve(market, previous=solve(market, work_limit=0.2), work_limit=0.2, outlook=outlook)
    lost = next(iter(first.services["game"].vcpu))
    rest = market.model_copy(update={"nodes": tuple(n for n in market.nodes if n.name != lost)})
    second = solve(rest, previous=first, work_limit=0.2, outlook=outlook)
    assert [
        plan.services[name].survives for plan in (first, second) for name in ("game", "maps")
    ] == [True] * 4
