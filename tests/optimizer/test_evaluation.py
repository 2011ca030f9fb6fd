"""`evaluate`, on markets that can be checked by hand and on the solver's own plans."""

import numpy as np
import pytest

from edgefare.optimizer import InputError, evaluate, solve
from tests.optimizer.cases import case, node, service, town

ON_NEAR = {"maps": ["near"]}


def test_a_service_buys_where_the_node_is_worth_its_price():
    result = evaluate(town(), {"near": 0.03}, ON_NEAR)
    assert (result.profit, result.surplus, result.welfare) == pytest.approx((1.1, 0.2, 1.3))
    assert (result.overloaded, result.violations) == (False, [])
    bought = {"service": "maps", "edge_vcpu": 40, "cloud_vcpu": 0, "mean_delay_ms": 10}
    paid = {"edge_bill": 1.2, "bill": 1.2, "fee": 0, "surplus": 0.2, "missed": False}
    assert result.rows() == [pytest.approx(bought | paid)]


@pytest.mark.parametrize(("price", "placement"), [(0.04, ON_NEAR), (0.03, {})])
def test_a_node_that_sells_nothing_still_costs(price, placement):
    result = evaluate(town(), {"near": price}, placement)
    assert (result.profit, result.surplus) == pytest.approx((-0.1, 0))
    assert result.services["maps"].bill == pytest.approx(0.4)


def test_an_overloaded_node_serves_the_same_share_of_everyone():
    market = town([node(vcpu=60)], [service("a"), service("b")])
    result = evaluate(market, {"near": 0.03}, {"a": ["near"], "b": {"near"}})
    assert (result.overloaded, result.overload_vcpu) == (True, {"near": pytest.approx(20)})
    assert result.profit == pytest.approx(60 * 0.03 - 0.1)
    assert result.services["a"].vcpu == {"near": pytest.approx(30)}


def test_a_quota_caps_what_is_bought():
    quotas = {"maps": {"near": np.int64(10)}}
    result = evaluate(town(quotas=True), {"near": 0.03}, ON_NEAR, quotas)
    assert (result.profit, result.services["maps"].cloud_vcpu) == pytest.approx((0.2, 30))
    assert result.violations == []


def test_a_delay_limit_forces_a_purchase_unless_it_is_waived_or_cannot_be_kept():
    market = town(services=[service(max_delay_ms=35)])
    forced = evaluate(market, {"near": 0.05}, ON_NEAR).services["maps"]
    assert (forced.vcpu["near"], forced.surplus, forced.missed) == pytest.approx((20, -0.3, False))
    waived = evaluate(market, {"near": 0.05}, ON_NEAR, waived=["maps"]).services["maps"]
    assert (waived.vcpu, waived.missed) == ({"near": 0}, True)
    assert evaluate(market, {}, {}).services["maps"].missed


def test_a_contract_moves_money_and_leaves_welfare():
    market = town(services=[service(contract={"max_price": 0.02, "fee": 0.05})])
    result = evaluate(market, {"near": 0.05}, ON_NEAR)
    assert (result.profit, result.surplus, result.welfare) == pytest.approx((0.75, 0.55, 1.3))


@pytest.mark.parametrize(
    ("market", "price", "quota", "text"),
    [
        (town([node(storage_gb=5)]), 0.03, None, "near has 5 storage_gb, and its services take 10"),
        (town(), 0.025, None, "near asks 0.025, which is not among its prices"),
        (town(), 0.03, 50, "quotas are set in a market without `quotas: true`"),
        (town(quotas=True), 0.03, 150, "near has 100 vCPU, and its quotas add up to 150"),
        (
            town(services=[service(contract={"reserved": {"near": 60}})], quotas=True),
            *(0.03, 50, "maps lacks a quota for the 60 vCPU that it reserved on near"),
        ),
    ],
)
def test_a_decision_that_breaks_a_rule_is_scored_and_says_so(market, price, quota, text):
    result = evaluate(market, {"near": price}, ON_NEAR, quota and {"maps": {"near": quota}})
    assert (result.violations, result.overloaded) == ([text], False)
    assert result.profit == pytest.approx(40 * price - 0.1)


@pytest.mark.parametrize(
    ("decision", "text"),
    [
        (({"naer": 0.03}, {}), "prices: unknown node 'naer'; did you mean 'near'"),
        (({"near": 0.03}, {"mpas": []}), "placement: unknown service 'mpas'; did you mean 'maps'"),
        (({"near": 0.03}, {"maps": "near"}), "placement.maps: should be a list of nodes"),
        (({}, ON_NEAR), "placement.maps: near has no price"),
        (([0.03], {}), "prices: should be a dict by node"),
        (({"near": float("nan")}, {}), "prices.near: should be a number"),
        (({"near": 0.03}, ON_NEAR, {"maps": {"near": -1}}), "quotas.maps.near: should be a number"),
        (({"near": 0.03}, {}, {"maps": {"near": 5}}), "quotas.maps.near: maps is not placed"),
    ],
)
def test_a_mistake_is_refused_with_its_place(decision, text):
    with pytest.raises(InputError, match=text):
        evaluate(town(), *decision)


def test_the_optimum_scores_its_own_profit():
    market = case("m5-m10-n4-k6")
    plan = solve(market)
    placement = {name: share.vcpu for name, share in plan.services.items()}
    waived = [name for name, share in plan.services.items() if share.waived]
    result = evaluate(market, plan.prices, placement, waived=waived)
    assert (result.profit, result.overloaded) == (pytest.approx(plan.profit), False)
