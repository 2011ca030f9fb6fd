"""The weights of a route, within the Gateway API's limits."""

import pytest

from edgefare.adapters.kubernetes import routes
from edgefare.daemon.ports import Stream

GATEWAY = {"metadata": {"name": "g", "namespace": "n", "labels": {"edgefare/access-point": "p"}}}


def template(*rules):
    metadata = {"namespace": "n", "labels": {"edgefare/service": "s"}}
    return {"metadata": metadata, "spec": {"rules": list(rules)}}


def clouds(*weights):
    return {"backendRefs": [{"name": f"c{w}", "port": 80, "weight": w} for w in weights]}


def test_the_clouds_share_the_rest_and_a_redirect_stays_as_it_is():
    redirect, streams = {"filters": [{"type": "RequestRedirect"}]}, [Stream("a", "a", 0.6)]
    made = routes.route(template(clouds(1, 3), redirect), [GATEWAY], "m", ("Ü `x`", "p"), streams)
    weighted, other = made["spec"]["rules"]
    assert [ref["weight"] for ref in weighted["backendRefs"]] == [600, 100, 300]
    assert other == redirect and made["metadata"]["annotations"]["edgefare/service"] == "Ü `x`"
    assert (
        made["metadata"]["name"].replace("-", "").isalnum() and made["metadata"]["name"].isascii()
    )


@pytest.mark.parametrize(("rules", "room"), [(1, 15), (8, 15), (16, 7)])
def test_too_many_pods_are_cut_and_each_node_keeps_its_share(rules, room):
    streams = [Stream(node, f"{node}{n}", 0.02) for node in "abc" for n in range(12)]
    assert routes.room_for_pods(template(*[clouds(1)] * rules)) == room
    kept = routes.within(streams, room)
    shares = [sum(each.share for each in kept if each.node == node) for node in "abc"]
    assert len(kept) == room and shares == pytest.approx([0.24] * 3)
