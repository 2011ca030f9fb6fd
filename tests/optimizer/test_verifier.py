"""Each check of the verifier, shown to fail on a plan that is wrong in that one way."""

import pytest

from edgefare.optimizer import Pins, Plan, verify
from edgefare.optimizer.request import Request
from edgefare.optimizer.verifier.changes import change_faults
from tests.optimizer.cases import node, service, town


def share(vcpu, on="near", **changes):
    routing = {"town": {on: vcpu}}
    return {"vcpu": {on: vcpu}, "cloud_vcpu": 40 - vcpu, "routing": routing, **changes}


def plan(maps=None, **changes):
    services = {"maps": maps or share(40)}
    fields = {"status": "feasible", "profit": 1.1, "prices": {"near": 0.03}, "services": services}
    return Plan(**fields | changes)


def test_a_right_plan_holds():
    assert verify(town(), plan()) == []


@pytest.mark.parametrize(
    ("market", "wrong", "fault"),
    [
        (town(), plan(share(39.99)), "would not follow"),
        (town(), plan(prices={"near": 0.04}), "would not follow"),
        (town([node(vcpu=30)]), plan(share(29)), "would not follow"),
        (town(services=[service(max_delay_ms=35)]), plan(share(19)), "delay limit at town"),
        (town(services=[service(budget=1)]), plan(), "breaks its budget"),
        (town(services=[service(requires={"gpu": "1"})]), plan(), "not open to it"),
        (town(services=[service(max_access_delay_ms=9)]), plan(), "not open to it"),
        (town(services=[service(excluded={"town": ["near"]})]), plan(), "not open to it"),
        (town(), plan(share(41)), "more than its demand"),
        (town(), plan(share(40, cloud_vcpu=1)), "differ from its routing"),
        (town([node(vcpu=39)]), plan(), "sells 40"),
        (town([node(storage_gb=9)]), plan(), "stores 10"),
        (town(), plan(prices={"near": 0.025}), "price 0.025"),
        (town(), plan(prices={}), "nodes that are off"),
        (town(), plan(prices={"near": 0.03, "moon": 1}), "market lacks"),
        (town(), plan(services={}), "differ in these services"),
        (town(), plan(profit=1.1001), "the profit is"),
        (town(), plan(bound=1), "below the profit"),
        (
            town([node(), node("b")]),
            plan(scheme="flat", prices={"near": 0.03, "b": 0.04}),
            "more than one price",
        ),
    ],
)
def test_a_wrong_plan_is_caught(market, wrong, fault):
    assert fault in " ".join(verify(market, wrong))


def test_strict_allows_no_waiver():
    assert "strict forbids" in verify(town(), plan(share(40, waived=True)), strict=True)[0]


@pytest.mark.parametrize(
    ("market", "arguments", "fault"),
    [
        (town(), {"pins": Pins(prices={"near": 0.02})}, "pinned price"),
        (town(), {"pins": Pins(barred=frozenset({("maps", "near")}))}, "pin of maps"),
        (town([node(startup_cost=1)]), {"previous": plan(prices={})}, "transition cost"),
        (town(limits={"max_moves": 0}), {"previous": plan(services={})}, "limits_exceeded"),
        (
            town(limits={"max_price_steps": 1}),
            {"previous": plan(prices={"near": 0.01})},
            "limits_exceeded",
        ),
    ],
)
def test_a_wrong_step_is_caught(market, arguments, fault):
    assert fault in " ".join(change_faults(Request(market, **arguments), plan()))
