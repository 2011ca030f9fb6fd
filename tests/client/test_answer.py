import msgspec
import pytest

from edgefare.client import Client, ServiceAllocation, best_answer
from edgefare.optimizer import InputError, Market
from tests.daemon.markets import small_market
from tests.daemon.rig import Rig


@pytest.fixture
def published():
    rig = Rig()
    rig.demand(3, service="video")
    rig.step()
    return msgspec.convert(rig.allocation("video"), ServiceAllocation)


def test_the_published_allocation_is_the_services_own_answer(published):
    market = small_market()
    answer = best_answer(Market.from_dict(market | {"services": market["services"][:1]}), published)
    assert answer.agrees and answer.vcpu == pytest.approx({"west": 3, "east": 12})
    assert answer.cost == pytest.approx(15 * (0.04 + 2 * 0.001))


def test_an_allocation_that_costs_the_service_more_is_found_out(published):
    worse = msgspec.structs.replace(published, routing={"coast": {"west": 3}})
    answer = best_answer(Market.from_dict(small_market()), worse)
    assert not answer.agrees
    assert answer.published_cost - answer.cost == pytest.approx(12 * (0.07 - 0.042))


@pytest.mark.parametrize("budget", [-1, float("nan"), float("inf")])
def test_a_bad_term_is_refused_before_it_is_sent(budget):
    with pytest.raises(InputError, match="video"):
        Client("127.0.0.1:1").publish_terms("video", budget=budget)


def near_limit_market():
    market = small_market()
    market["services"][1]["max_delay_ms"] = 5
    return market


CHANGES = {
    "terms": (
        "provider-prices",
        {"kind": "service-terms", "service": "games", "max_delay_ms": 30, "delay_penalty": 0},
    ),
    "size": ("node-status", {"node": "west", "vcpu": 4}),
    "delay": ("node-status", {"node": "west", "delay_ms": {"coast": 4, "city": 1}}),
    "only near node lost": ("node-status", {"node": "west", "status": "down"}),
}


@pytest.mark.parametrize("quotas", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_a_correct_plan_is_accepted_whatever_events_have_changed(change, quotas):
    market = near_limit_market() | {"quotas": quotas}
    rig = Rig(market)
    rig.send(CHANGES[change][0], **CHANGES[change][1])
    rig.send("provider-prices", kind="service-join", service="maps", delay_penalty=0.001, size_gb=1)
    rig.demand(3, service="maps")
    rig.step()
    for record in rig.records("allocations"):
        published = msgspec.convert(record, ServiceAllocation)
        if not (published.moving and published.waived):
            assert best_answer(Market.from_dict(market), published).agrees, record
    assert not any(rig.allocation(name).get("moving") for name in ("video", "games", "maps"))


def test_the_answer_keeps_to_the_quota():
    rig = Rig(small_market() | {"quotas": True})
    rig.demand(40)
    rig.send("control", kind="drain", node="north", drained=True)
    rig.step()
    published = msgspec.convert(rig.allocation("games"), ServiceAllocation)
    answer = best_answer(Market.from_dict(small_market()), published)
    assert answer.agrees and answer.vcpu == pytest.approx(published.quota)
    assert answer.cloud_vcpu >= 8
