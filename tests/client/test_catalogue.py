"""What a provider learns from the shared topics: the catalogue, and why prices change."""

import json

import pytest

from edgefare.client import Client, best_answer
from edgefare.daemon.wire import parts
from tests.daemon.markets import small_market
from tests.daemon.rig import Rig


@pytest.fixture
def rig(monkeypatch):
    market = small_market() | {"quotas": True}
    market["services"][0]["contract"] = {"max_price": 0.035}
    rig = Rig(market, max_stale_share=1, node_recovery_seconds=0)
    monkeypatch.setattr("edgefare.client.connection.KafkaBus", lambda *_, **__: rig.bus)
    return rig


@pytest.mark.parametrize("record_bytes", [parts.RECORD_BYTES, 100])
def test_it_is_enough_to_check_an_allocation(rig, record_bytes, monkeypatch):
    monkeypatch.setattr(parts, "RECORD_BYTES", record_bytes)
    client = Client("127.0.0.1:1")
    assert client.catalogue() is None
    rig.step()
    catalogue = client.catalogue()
    assert [node.price_levels for node in catalogue.nodes] == [(0.02, 0.03, 0.04)] * 3
    market = catalogue.market_for({"name": "games", "delay_penalty": 0.001})
    assert best_answer(market, next(client.allocations("games"))).agrees


def test_it_shows_no_service_and_no_cost_and_is_written_when_it_changes(rig):
    rig.step()
    rig.demand(9)
    rig.next_period()
    [record] = rig.records("catalogue")
    assert not any(word in json.dumps(record) for word in ("video", "games", "cost", "0.035"))
    rig.send("node-status", node="west", delay_ms={"coast": 3})
    rig.next_period()
    assert rig.records("catalogue")[1]["access_points"][0]["delay_ms"] == {"west": 3, "north": 10}


def test_plans_go_on_without_its_topic_and_it_follows_once_that_is_there(rig):
    rig.bus.faults["catalogue"] = "is hidden by the ACLs"
    rig.step()
    assert rig.next_period().number == 2 and all(rig.status.writable.values())
    del rig.bus.faults["catalogue"]
    rig.next_period()
    assert len(rig.records("catalogue")) == 1
    rig.next_period()
    rig.bus.remake("catalogue")
    rig.next_period()
    assert len(rig.records("catalogue")) == 1


def test_each_change_of_price_has_a_reason_that_tells_of_no_service(rig):
    def reasons(topic, **fields):
        before = {each["node"]: each["price"] for each in rig.records("prices")}
        count = len(rig.records("prices"))
        rig.send(topic, **fields)
        rig.next_period()
        records = rig.records("prices")[count:][:3]
        assert all(("reason" in r) == (r["price"] != before[r["node"]]) for r in records)
        return {each["node"]: each["reason"] for each in records if "reason" in each}

    rig.step()
    terms = {"kind": "service-terms", "service": "games"}
    by_terms = reasons("provider-prices", **terms, delay_penalty=0.0004)
    by_demand = reasons("demand", service="games", access_point="coast", vcpu=0.1)
    assert by_terms["west"] == by_demand["west"]
    assert "pinned" in reasons("control", kind="pin-price", node="east", price=0.02)["east"]
    lost = reasons("node-status", node="west", status="down")
    assert lost["west"] == "the node is out of use" and lost["north"].startswith("another node")
