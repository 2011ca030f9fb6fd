"""What a service pays is a table by service, node and level."""

import random

import pytest

from edgefare.optimizer import InputError, Market, solve, verify
from edgefare.optimizer.analysis.accounts import accounts
from edgefare.optimizer.analysis.outcome import outcome
from edgefare.optimizer.certifier.writing import certify
from edgefare.optimizer.model.market import Contract
from edgefare.optimizer.request import Request
from tests.optimizer.brute_force import optimum
from tests.optimizer.cases import PROOFS_ONLY, answers, case, service, town, waived_priority
from tests.optimizer.quota_milp import optimum_with_quotas
from tests.optimizer.random_markets import (
    contested_market,
    random_history,
    random_market,
    with_contracts,
)
from tests.optimizer.test_against_brute_force import CLOSE, SCHEMES, SEEDS, assert_optimal
from tests.optimizer.test_certificates import checked
from tests.optimizer.test_patterns import assert_same_optimum, by_flows
from tests.optimizer.test_quotas import FEW_SEEDS, rationed
from tests.optimizer.test_reservations import with_reservations

CAPPED = town(services=[service("capped", contract={"max_price": 0.015}), service("free")])


@pytest.mark.parametrize("name", answers("contracts"))
def test_the_known_optima_are_proven(name):
    market, best = case(name, "contracts"), answers("contracts")[name]["dyn"]
    plan = solve(market)
    assert (plan.status, waived_priority(market, plan)) == ("optimal", best["waived_priority"])
    assert plan.profit == pytest.approx(best["profit"], abs=CLOSE)


@pytest.mark.parametrize("family", [random_market, contested_market])
@pytest.mark.parametrize("seed", SEEDS)
def test_against_an_enumeration(seed, family):
    market, scheme = with_contracts(family(13 * 10**6 + seed), seed), SCHEMES[seed % 5]
    plan = solve(market, scheme, params=PROOFS_ONLY if seed % 2 else None)
    assert_optimal(market, plan, optimum(market, scheme))


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_with_quotas_against_the_optimality_conditions(seed):
    market = rationed(with_contracts(random_market(14 * 10**6 + seed, nodes=2), seed))
    plan = solve(market, params=PROOFS_ONLY)
    assert_optimal(market, plan, optimum_with_quotas(market, "dyn"))
    assert_same_optimum(market, plan, by_flows(market))


def test_the_plan_has_the_nodes_price_and_the_accounts_what_is_paid():
    plan = solve(CAPPED)
    assert (plan.prices, plan.profit) == ({"near": 0.03}, pytest.approx(0.6 + 1.2 - 0.1))
    books = accounts(CAPPED, plan)
    assert (books.profit, books.services["capped"].bill) == pytest.approx((plan.profit, 0.6))
    # 120 vCPU are asked for, at a mean price of 0.02, and the node has 100.
    assert outcome(CAPPED, plan, {"capped": {"town": 80}}).earned == pytest.approx(2 - 0.1)


def test_the_verifier_refuses_a_plan_that_charges_beyond_the_cap():
    plan = solve(town(services=[service("capped"), service("free")]))
    assert any("the profit is 1.7" in fault for fault in verify(CAPPED, plan))


@pytest.mark.parametrize("method", ["kkt", "duality", "single-node"])
def test_the_papers_methods_refuse_them(method):
    with pytest.raises(InputError, match=rf"capped\]\.contract: the method {method} cannot"):
        solve(CAPPED, method=method)


@pytest.mark.parametrize("family", [random_market, contested_market])
@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_a_certificate_proves_the_optimum(seed, family):
    market = with_contracts(family(18 * 10**6 + seed, nodes=2), seed)
    if seed % 2:
        market = with_reservations(market, seed)
    data, terms = market.to_dict() | {"limits": {"max_moves": 1}}, {}
    data["services"][0].setdefault("contract", {})["fee"] = 0.3
    if seed % 3 == 0:
        terms["previous"] = random_history(seed, market)["previous"]
    certificate, verdict = checked(Request(Market.from_dict(data), **terms))
    assert verdict.optimal
    assert certificate.bound == pytest.approx(certificate.plan.profit, abs=1e-5)


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_no_certificate_proves_a_bound_below_the_optimum(seed):
    market = with_contracts(random_market(19 * 10**6 + seed, nodes=2), seed)
    market = with_reservations(market, seed) if seed % 2 else market
    plan = solve(market)
    too_low = plan.model_copy(update={"profit": plan.profit - 1, "bound": None})
    assert certify(Request(market), too_low).bound >= plan.profit


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_no_one_pays_above_a_cap(seed):
    market = with_contracts(random_market(20 * 10**6 + seed), seed)
    market = rationed(market) if seed % 2 else market
    plan = solve(market)
    books = accounts(market, plan)
    for own in market.services:
        share, terms = plan.services[own.name], own.contract or Contract()
        cap = next(x for x in (terms.max_price, terms.price, 1.0) if x is not None)
        most = cap * sum(share.vcpu.values()) + market.cloud.price * share.cloud_vcpu
        assert books.services[own.name].bill <= most + CLOSE
    # The profit, which the search works out from its own table, holds no more than these bills.
    edge_bills = [
        books.services[name].bill - market.cloud.price * share.cloud_vcpu
        for name, share in plan.services.items()
    ]
    assert plan.profit == pytest.approx(sum(edge_bills) - sum(books.costs.values()), abs=CLOSE)


@pytest.mark.parametrize("seed", FEW_SEEDS)
def test_levels_above_every_cap_add_no_profit(seed):
    data, pick = random_market(21 * 10**6 + seed).to_dict(), random.Random(seed)
    caps = [pick.choice([0.015, 0.02, 0.03]) for _ in data["services"]]
    for own, cap in zip(data["services"], caps, strict=True):
        own["contract"] = {"max_price": cap}
    for host in data["nodes"]:
        host.pop("price_levels", None)
    levels, data["quotas"] = [0.01, max(caps)], bool(seed % 2)
    plans = [
        solve(Market.from_dict(data | {"price_levels": own}))
        for own in (levels, [*levels, 0.05, 1])
    ]
    assert [plan.status for plan in plans] == ["optimal"] * 2
    assert plans[1].profit == pytest.approx(plans[0].profit, abs=CLOSE)


@pytest.mark.parametrize(
    ("contract", "cause"),
    [
        ({"price": 0.02, "max_price": 0.03}, "not both"),
        ({"price": 1e6}, "10,000 times"),
        ({"max_price": -1}, "greater than or equal to 0"),
    ],
)
def test_a_bad_contract_is_refused(contract, cause):
    with pytest.raises(InputError, match=cause):
        town(services=[service(contract=contract)])
