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
    return msgspec.convert(rig.records("allocations")[0], ServiceAllocation)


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
