"""A contract's reserved vCPU, its fee and its end."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from edgefare.adapters.files.market import load_market
from edgefare.optimizer import InputError, Market, Pins, solve, verify
from edgefare.optimizer.analysis.accounts import accounts
from edgefare.optimizer.model.outlook import Outlook
from tests.optimizer.cases import PROOFS_ONLY, node, service, town
from tests.optimizer.quota_milp import optimum_with_quotas
from tests.optimizer.random_markets import contested_market, random_market
from tests.optimizer.test_against_brute_force import SCHEMES, assert_optimal
from tests.optimizer.test_quotas import FEW_SEEDS


def holder(name="holder", vcpu=70, **changes):
    return service(name, contract={"reserved": {"near": vcpu}}, **changes)


# The holder buys 40 of its 70 vCPU, which leaves 30 for a tenant that would buy 80.
HELD = town(services=[holder(), service("other", demand={"town": 80})], quotas=True)


def with_reservations(market, seed):
    """A part of each node goes to a random service, if that can run there."""
    pick, data = random.Random(seed), market.to_dict() | {"quotas": True}
    for host in market.nodes:
        k = pick.randrange(len(market.services))
        own = market.services[k]
        if own.size_gb <= host.storage_gb and any(
            own.may_use(p, host) for p in market.access_points
        ):
            reserved = data["services"][k].setdefault("contract", {}).setdefault("reserved", {})
            reserved[host.name] = host.vcpu * pick.choice([0.2, 0.5, 0.8])
    return Market.from_dict(data)


def test_reserved_room_is_held_and_only_what_is_taken_is_paid():
    plan = solve(HELD)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(70 * 0.03 - 0.1))
    assert plan.services["holder"].quota == pytest.approx({"near": 70})
    assert plan.services["holder"].vcpu == pytest.approx({"near": 40})


@pytest.mark.parametrize("family", [random_market, contested_market])
@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_against_the_optimality_conditions(seed, family):
    market = with_reservations(family(15 * 10**6 + seed, nodes=2), seed)
    scheme = SCHEMES[seed % 5].replace("flat", "dyn")
    plan = solve(market, scheme, params=PROOFS_ONLY if seed % 2 else None)
    assert_optimal(market, plan, optimum_with_quotas(market, scheme))


@pytest.mark.parametrize("looks_ahead", [False, True])
def test_a_larger_market_keeps_them_through_a_repair(looks_ahead):
    free = random_market(3, nodes=14, services=8, points=20).model_copy(update={"quotas": True})
    market = with_reservations(free, 1)
    market = Market.from_dict(market.to_dict() | {"forecast": {"risk": 0.01}})
    demand = np.array([list(own.demand.values()) for own in market.services], float)
    outlook = Outlook(np.array([0.8 * demand, 1.2 * demand]), 1.2 * demand) if looks_ahead else None
    plan = solve(market, previous=solve(free, work_limit=0.1), work_limit=0.3, outlook=outlook)
    held = [
        plan.services[own.name].quota[name] - vcpu
        for own in market.services
        for name, vcpu in own.reserved.items()
    ]
    assert len(held) > 5
    assert min(held) > -1e-9


def test_a_new_reservation_counts_as_no_move():
    before = solve(town(services=[service("other")], quotas=True))
    market = Market.from_dict(HELD.to_dict() | {"limits": {"max_moves": 0}})
    assert not solve(market, previous=before).limits_exceeded


def test_one_that_is_barred_lapses():
    plan = solve(HELD, pins=Pins(barred=frozenset({("holder", "near")})))
    assert plan.to_dict()["services"]["holder"]["lapsed"] == ["near"]
    assert plan.services["other"].vcpu == pytest.approx({"near": 80})


def test_the_verifier_refuses_a_plan_without_the_room():
    plan = solve(town(services=[service("holder"), service("other")], quotas=True))
    market = town(services=[holder(), service("other")], quotas=True)
    assert verify(market, plan) == ["holder lacks the 70 vCPU that it has reserved on near"]


@pytest.mark.parametrize(
    ("services", "quotas", "cause"),
    [
        ([holder()], False, r"holder\]\.contract\.reserved: needs `quotas: true`"),
        ([service(survive_node_loss=True)], False, "survive_node_loss: needs `quotas: true`"),
        ([holder("a"), holder("b")], True, r"nodes\[near\]: .* a, b take 140 vcpu, and it has 100"),
        ([holder(size_gb=101)], True, r"nodes\[near\]: .* 101 storage_gb"),
        ([holder(resources={"gpu": 1})], True, r"nodes\[near\]: .* 1 gpu, and it has 0"),
        ([holder(requires={"gpu": "true"})], True, "near may not serve it"),
        ([holder(max_access_delay_ms=5)], True, "near may not serve it"),
        ([service(contract={"reserved": {"naer": 1}})], True, "naer.*near"),
        ([service(contract={"until": "20270601"})], True, "should be a date"),
    ],
)
def test_what_cannot_be_promised_is_refused(services, quotas, cause):
    with pytest.raises(InputError, match=cause):
        town(services=services, quotas=quotas)


def test_solve_refuses_a_node_that_has_shrunk_below_its_reservations():
    small = town([node(vcpu=50)]).nodes
    with pytest.raises(InputError, match=r"nodes\[near\]"):
        solve(HELD.model_copy(update={"nodes": small}))


def test_a_fee_raises_profit_and_bound_and_changes_no_decision():
    market = town(services=[service(contract={"fee": 0.5})])
    plain, plan = solve(town()), solve(market)
    assert (plan.prices, plan.services) == (plain.prices, plain.services)
    assert (plan.profit, plan.bound) == pytest.approx((plain.profit + 0.5, plain.bound + 0.5))
    assert accounts(market, plan).profit == pytest.approx(plan.profit)
    assert verify(market, plain) != []


@pytest.mark.parametrize("text", ["2027-06-01", "2027-06-01T02:00:00+02:00", "2027-06-01 00:00"])
def test_an_end_is_read_from_yaml_and_written_back(text, tmp_path):
    data = town(services=[service(contract={"until": "2000-01-01"})]).to_dict()
    path = tmp_path / "market.yaml"
    path.write_text(str(data).replace("'2000-01-01T00:00:00Z'", text))
    market = load_market(path)
    assert market.services[0].contract.until == datetime(2027, 6, 1, tzinfo=UTC)
    assert Market.from_dict(market.to_dict()) == market
