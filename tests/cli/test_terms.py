"""Contracts, captive services and survival, as the planning commands show them."""

import json
from pathlib import Path

import pytest

from edgefare.adapters.report.wording import agreements, notes
from edgefare.optimizer import Pins, solve
from edgefare.optimizer.analysis.captivity import captives
from tests.optimizer.cases import node, service, town
from tests.optimizer.test_reservations import HELD
from tests.optimizer.test_survival import asking, twins

CONTRACT = {"max_price": 0.03, "reserved": {"a": 35}, "fee": 0.25, "until": "2027-06-01"}


def written(market):
    Path("market.json").write_text(json.dumps(market.to_dict()))
    return "market.json"


@pytest.mark.parametrize(
    ("terms", "is_captive"),
    [
        ({}, True),
        ({"max_delay_ms": 60}, False),  # the cloud will do
        ({"max_delay_ms": 5}, False),  # nothing is near enough, so the limit does not apply
        ({"budget": 1.7}, True),
        ({"budget": 1.6}, False),  # 32 vCPU at 0.05 and 8 in the cloud would cost 1.68
        ({"contract": {"max_price": 0.05}}, False),
        ({"contract": {"max_price": 0.06}}, True),
        ({"contract": {"price": 0.07}}, False),
        ({"contract": {"fee": 1}}, True),
    ],
)
def test_who_is_captive(terms, is_captive):
    market = town(services=[service(**{"max_delay_ms": 20} | terms)])
    assert bool(list(captives(market))) == is_captive


def test_validate_and_explain_say_what_a_cap_would_do(edgefare):
    market = written(town(services=[service(max_delay_ms=20), service("free", size_gb=200)]))
    text = edgefare("validate", market).out
    assert "maps must buy 32.0 vCPU at the edge, even at 0.05" in text
    assert "a cap of 0.03 would save it, and cost the platform, up to 0.6400" in text
    assert "Only `max_delay_ms` protects the delay" in text and "free" not in text
    for question in ([], ["--service", "maps"]):
        text = edgefare("explain", market, *question).out
        assert "aptive" in text and "maps with a cap of 0.03: earns 0.4000 less" in text
        assert "from 1.6800 to 1.2000 per hour, and its mean delay from 20.0 to 10.0 ms" in text
        assert "Only `max_delay_ms` protects the delay" in text


def test_explain_gives_the_cost_of_survival(edgefare):
    market = written(twins([asking()]))
    assert "game not surviving a node's loss: earns 0.1000 more" in edgefare("explain", market).out
    text = edgefare("explain", market, "--set", "services.game.survive_node_loss=false").out
    assert "game surviving a node's loss: earns 0.1000 less" in text
    assert "game no longer survives" in edgefare("explain", market, "--node", "a").out


def test_explain_says_that_a_reservation_would_lapse(edgefare):
    text = edgefare("explain", written(HELD), "--service", "holder", "--node", "near").out
    assert "the reservation of holder on near lapses" in text
    assert "holder would lose its reservation on near" in text


def test_the_plan_and_its_report_show_contracts_and_survival(edgefare):
    market = written(twins([asking(contract=CONTRACT)], vcpu=10))
    text = edgefare("solve", market, "--html", "plan.html").out
    for shown in (text, Path("plan.html").read_text()):
        assert "a price cap of 0.03; 35 vCPU reserved on a; a fee of 0.2500 per hour" in shown
        assert "until 2027-06-01 00:00 UTC; does not survive the loss of a node" in shown
        assert "game would not survive the loss of a: the other nodes could not" in shown


def test_a_lapsed_reservation_is_shown():
    plan = solve(HELD, pins=Pins(barred=frozenset({("holder", "near")})))
    assert agreements(HELD, plan) == {"holder": ["70 vCPU reserved on near (lapsed)"]}
    assert notes(plan) == ["The reservation of holder on near has lapsed: it cannot run there."]


def test_a_contract_can_be_tried_with_set_and_certified(edgefare):
    what_if = "--set", "services.maps.contract.price=0.02", "--certificate", "proof.json"
    assert edgefare("solve", written(town()), *what_if).out.startswith("Profit 0.7000")
    assert "The plan is optimal" in edgefare("verify", "proof.json").out


def test_a_table_of_services_holds_the_terms(edgefare):
    market = town([node("a")], [asking(demand={}, contract=CONTRACT)], quotas=True)
    Path("services.csv").write_text(
        "name,delay_penalty,size_gb,max_delay_ms,survive_node_loss,"
        "contract_max_price,contract_reserved,contract_fee,contract_until\n"
        "game,0.0005,10,20,true,0.03,a=35,0.25,2027-06-01\n"
    )
    Path("demand.csv").write_text("service,access_point,vcpu\ngame,town,40\n")
    files = {"services": "services.csv", "demand": "demand.csv"}
    Path("market.json").write_text(json.dumps(market.to_dict() | files))
    read = json.loads(edgefare("validate", "market.json", "--json").out)
    assert read == market.with_demand({"game": {"town": 40}}).to_dict()
