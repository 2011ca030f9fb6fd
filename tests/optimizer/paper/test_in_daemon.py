import pytest

from tests.daemon.markets import small_market
from tests.daemon.rig import Rig


@pytest.mark.parametrize("method", ["kkt", "duality", "single-node"])
def test_the_daemon_runs_on_a_method_of_the_paper(method):
    market = small_market() | {"limits": {"max_moves": 1, "max_price_steps": 1}}
    if method == "single-node":
        market["nodes"] = market["nodes"][:1]
        name = market["nodes"][0]["name"]
        for point in market["access_points"]:
            point["delay_ms"] = {n: ms for n, ms in point["delay_ms"].items() if n == name}
    plans = {}
    for chosen in (method, "auto"):
        rig = Rig(market, method=chosen)
        rig.step()
        rig.demand(8)
        plans[chosen] = rig.next_period().plan
    assert (plans[method].method, plans[method].status) == (method, "optimal")
    assert plans[method].profit == pytest.approx(plans["auto"].profit)
