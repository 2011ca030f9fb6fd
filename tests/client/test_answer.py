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


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"bill": 999}, "the bill is 999, where 0.6 is due"),
        ({"bill": float("nan")}, "the bill is nan"),
        ({"vcpu": {"west": 30, "east": 12}}, "it buys 30 vCPU on west, where 3 are routed"),
        ({"cloud_vcpu": 5}, "cloud_vcpu is 5, where 0 are left"),
        ({"demand": {"coast": 2, "city": 13}}, "more is routed from coast"),
        ({"routing": {"coast": {"west": -1}}}, "a flow from coast is negative"),
        ({"quota": {"west": 2, "east": 12}}, "where its quota is 2"),
    ],
)
def test_an_allocation_that_does_not_add_up_is_found_out(published, change, said):
    answer = best_answer(
        Market.from_dict(small_market()), msgspec.structs.replace(published, **change)
    )
    assert not answer.agrees and said in " ".join(answer.faults)


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ({"contract": {"max_price": 0.03}}, "above its cap of 0.03"),
        ({"contract": {"price": 0.05}}, "its contract says 0.05"),
        ({"contract": {"fee": 1}}, "the fee is 0"),
        ({"contract": {"reserved": {"west": 5}}}, "less than it has reserved"),
        ({"budget": 0.5}, "above its budget"),
    ],
)
def test_an_allocation_that_breaks_the_agreed_terms_is_found_out(published, terms, said):
    market = small_market() | {"quotas": True}
    market["services"][0] |= terms
    answer = best_answer(Market.from_dict(market), published)
    assert not answer.agrees and said in " ".join(answer.faults)


def test_a_delay_above_the_limit_is_found_out(published):
    market = small_market()
    market["services"][0]["max_delay_ms"] = 20
    late = msgspec.structs.replace(published, routing={"coast": {"west": 3}})
    assert "the delay at city is 60 ms" in " ".join(
        best_answer(Market.from_dict(market), late).faults
    )
