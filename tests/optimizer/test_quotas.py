"""Markets with quotas."""

import pytest

from edgefare.optimizer import InputError, Plan, solve, verify
from edgefare.optimizer.analysis.outcome import outcome
from tests.optimizer.cases import PROOFS_ONLY, answers, case, node, service, town, waived_priority
from tests.optimizer.quota_milp import optimum_with_quotas
from tests.optimizer.random_markets import random_history, random_market
from tests.optimizer.test_against_brute_force import SCHEMES, SEEDS, assert_optimal

FEW_SEEDS = SEEDS[: max(len(SEEDS) // 3, 10)]


def rationed(market):
    return market.model_copy(update={"quotas": True})


def rank(market, plan):
    return waived_priority(market, plan), -plan.profit


@pytest.mark.parametrize("name", answers("tiny"))
def test_tiny_markets_are_proven_and_reach_their_floors(name):
    market, floor = rationed(case(name)), answers("tiny")[name]["quotas"]
    plan = solve(market)
    assert plan.status == "optimal"
    assert rank(market, plan) <= (floor["waived_priority"], -floor["profit"] + 1e-6)


@pytest.mark.parametrize("seed", FEW_SEEDS)
@pytest.mark.parametrize("anneals", [True, False])
def test_the_optimum_is_that_of_the_optimality_conditions(seed, anneals):
    market = rationed(random_market((7 + anneals) * 10**6 + seed, nodes=2 + seed % 2))
    scheme = SCHEMES[seed % 5]
    plan = solve(market, scheme, params=None if anneals else PROOFS_ONLY)
    assert_optimal(market, plan, optimum_with_quotas(market, scheme))


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_after_a_plan_with_limits_and_pins(seed):
    market, scheme = rationed(random_market(9 * 10**6 + seed, 2, limits=True)), SCHEMES[seed % 5]
    history = random_history(seed, market)
    if best := optimum_with_quotas(market, scheme, **history):
        assert_optimal(market, solve(market, scheme, **history), best)
    else:
        with pytest.raises(InputError, match="pin"):
            solve(market, scheme, **history)


@pytest.mark.parametrize("seed", SEEDS)
def test_quotas_never_lower_the_optimum(seed):
    market, scheme = random_market(10**7 + seed, services=4, points=4), SCHEMES[seed % 5]
    plain, plan = solve(market, scheme), solve(rationed(market), scheme)
    waived, loss = rank(market, plain)
    assert plan.status == "optimal" and rank(market, plan) <= (waived, loss + 1e-6)


def test_a_node_that_two_would_overfill_is_shared():
    market = town([node(vcpu=50)], [service("a"), service("b")])
    assert solve(market).profit == pytest.approx(40 * 0.03 - 0.1)
    plan = solve(rationed(market))
    assert plan.profit == pytest.approx(50 * 0.03 - 0.1)
    assert sum(share.quota["near"] for share in plan.services.values()) == pytest.approx(50)
    assert outcome(rationed(market), plan, {"a": {"town": 900}}).overload_vcpu == {}


def test_spare_vcpu_goes_first_where_a_limit_would_be_missed_and_then_where_it_sells():
    services = [service("free"), service("forced", max_delay_ms=20, demand={"town": 20})]
    for vcpu, expected in [(70, [40, 30]), (110, [60, 50])]:
        plan = solve(rationed(town([node(vcpu=vcpu)], services)))
        assert [share.quota["near"] for share in plan.services.values()] == pytest.approx(expected)


def test_a_quota_that_keeps_a_service_on_a_dearer_node_does_not_grow():
    nodes = [node("cheap", price_levels=[0.02]), node("dear", vcpu=30, price_levels=[0.03])]
    plan = solve(rationed(town(nodes)))
    assert plan.services["maps"].quota == pytest.approx({"cheap": 10, "dear": 30})


@pytest.mark.parametrize(
    ("quota", "fault"),
    [
        (None, "lacks a quota"),
        ({"near": 39}, "buys more than its quota"),
        ({"near": 101}, "grants quotas of 101"),
    ],
)
def test_the_verifier_checks_quotas(quota, fault):
    market = rationed(town())
    data = solve(market).to_dict()
    data["services"]["maps"]["quota"] = quota
    assert fault in verify(market, Plan.from_dict(data))[0]


def test_the_verifier_finds_a_service_that_would_use_more_of_its_quota():
    market = rationed(town([node(vcpu=30)]))
    assert "would not follow" in verify(rationed(town()), _with_quota(solve(market), 35))[0]
    assert "without them" in verify(town([node(vcpu=30)]), solve(market))[0]


def _with_quota(plan, vcpu):
    data = plan.to_dict()
    data["services"]["maps"]["quota"] = {"near": vcpu}
    return Plan.from_dict(data)


@pytest.mark.parametrize("method", ["kkt", "duality", "single-node"])
def test_a_method_that_cannot_do_quotas_says_so(method):
    with pytest.raises(InputError, match=f"{method} cannot do quotas"):
        solve(rationed(town()), method=method)


def test_a_large_market_gets_a_valid_plan_and_a_bound():
    market = rationed(random_market(1, nodes=25, services=12, points=40))
    plan = solve(market, work_limit=0.2)
    assert plan.bound >= plan.profit and verify(market, plan) == []


def test_a_plan_without_quotas_is_written_as_before():
    assert "quota" not in solve(town()).to_dict()["services"]["maps"]


def test_a_negative_transition_cost_is_refused():
    plan = solve(town())
    forged = {"transition_cost": -1.0, "profit": plan.profit + 1, "bound": plan.profit + 1}
    assert "transition cost is negative" in verify(town(), plan.model_copy(update=forged))[0]
