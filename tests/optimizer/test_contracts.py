"""What a service pays is a table by service, node and level."""

import pytest

from edgefare.optimizer import InputError, solve, verify
from edgefare.optimizer.analysis.accounts import accounts
from edgefare.optimizer.analysis.outcome import outcome
from edgefare.optimizer.certifier.writing import certify
from edgefare.optimizer.request import Request
from edgefare.optimizer.verifier.certificates import check_certificate
from edgefare.optimizer.verifier.proof.terms import Refusal
from tests.optimizer.brute_force import optimum
from tests.optimizer.cases import PROOFS_ONLY, answers, case, service, town, waived_priority
from tests.optimizer.quota_milp import optimum_with_quotas
from tests.optimizer.random_markets import contested_market, random_market, with_contracts
from tests.optimizer.test_against_brute_force import CLOSE, SCHEMES, SEEDS, assert_optimal
from tests.optimizer.test_patterns import assert_same_optimum, by_flows
from tests.optimizer.test_quotas import FEW_SEEDS, rationed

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


def test_no_certificate_is_written_or_accepted_with_them():
    with pytest.raises(InputError, match="cannot state contracts"):
        certify(Request(CAPPED), solve(CAPPED))
    proof = certify(Request(town()), solve(town()))
    harmless = town(services=[service(contract={"max_price": 1})])
    with pytest.raises(Refusal, match="cannot state contracts"):
        check_certificate(proof.model_copy(update={"market": harmless}))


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
