"""From one period to the next: limits, one-off costs and pins."""

import pytest

from edgefare.optimizer import InputError, Pins, Plan, solve
from tests.optimizer.cases import node, service, town


def running(prices, **placed):
    shares = {name: {"vcpu": dict.fromkeys(on, 1), "cloud_vcpu": 0} for name, on in placed.items()}
    return Plan(status="feasible", profit=0, prices=prices, services=shares)


@pytest.mark.parametrize("twin", ["a", "b"])
def test_among_equal_plans_the_current_one_stays(twin):
    plan = solve(town([node("a"), node("b")]), previous=running({twin: 0.03}, maps=[twin]))
    assert plan.prices == {twin: 0.03}


@pytest.mark.parametrize("twin", ["a", "b", "c"])
def test_a_service_does_not_move_just_because_its_price_does(twin):
    market = town([node("a"), node("b"), node("c")])
    assert solve(market, previous=running({twin: 0.02}, maps=[twin])).prices == {twin: 0.03}


def test_a_price_moves_only_as_far_as_the_limit():
    plan = solve(
        town(limits={"max_price_steps": 1}), previous=running({"near": 0.01}, maps=["near"])
    )
    assert (plan.prices, plan.limits_exceeded) == ({"near": 0.02}, False)


def test_one_off_costs_are_spread_over_the_period():
    market = town([node(startup_cost=0.1)], [service(install_cost=0.2)])
    assert solve(market, previous=running({}), period_hours=0.5).transition_cost == pytest.approx(
        0.6
    )
    assert solve(market, previous=running({}), period_hours=0.25).prices == {}


def test_a_service_stays_on_a_node_that_it_shuns_when_moves_run_out():
    market = town(services=[service(demand={})], limits={"max_moves": 0})
    plan = solve(market, previous=running({"near": 0.03}, maps=["near"]))
    assert (plan.services["maps"].vcpu, plan.profit) == ({"near": 0}, -0.1)


def test_the_limits_give_way_before_a_service_is_waived():
    market = town(services=[service(max_delay_ms=35)], limits={"max_moves": 0})
    plan = solve(market, previous=running({"gone": 0.03}, maps=["gone"]))
    assert (plan.limits_exceeded, plan.services["maps"].waived) == (True, False)


def test_pins_are_kept_at_a_loss():
    pins = Pins(prices={"near": 0.05}, placed=frozenset({("maps", "near")}))
    plan = solve(town(), pins=pins)
    assert (plan.prices, plan.services["maps"].vcpu) == ({"near": 0.05}, {"near": 0})


def test_a_misspelt_pin_is_ignored_with_a_warning():
    with pytest.warns(UserWarning) as caught:
        plan = solve(town(), pins=Pins({"naer": 0.05}, barred=frozenset({("mpas", "near")})))
    assert [str(warning.message) for warning in caught] == [
        "a pin is ignored: unknown service 'mpas'; did you mean 'maps'?",
        "a pin is ignored: unknown node 'naer'; did you mean 'near'?",
    ]
    assert plan.prices == {"near": 0.03}


def test_pins_that_cannot_be_kept_are_refused():
    with pytest.raises(InputError, match=r"pin of near: 0\.025 is not among its prices"):
        solve(town(), pins=Pins(prices={"near": 0.025}))
    both = frozenset({("a", "near"), ("b", "near")})
    with pytest.raises(InputError, match="overfill"):
        solve(town([node(storage_gb=15)], [service("a"), service("b")]), pins=Pins(placed=both))
