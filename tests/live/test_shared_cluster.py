"""Tenants with namespaces of their own, and their usual tools."""

import json
import time
from datetime import UTC, datetime

from edgefare.adapters.kubernetes.manifests import name_for
from tests.daemon.markets import first_placement, small_market
from tests.live.servers.gateway import Gateways, of_kind, to
from tests.live.servers.processes import wait_for
from tests.live.site import template
from tests.live.test_real_pods import pod_ids


def second_namespace(site):
    other = f"{site.name}-b"
    site.create("/api/v1/namespaces", {"metadata": {"name": other}})
    return other, site.deployments.replace(site.name, other)


def rival(site, service):
    made = template(service, "example.invalid/rival:9")
    made["metadata"]["labels"]["edgefare/market"] = site.name
    return made


def test_a_tenant_cannot_take_over_anothers_service(site):
    other, theirs = second_namespace(site)
    routes = Gateways(site, ["coast", "city"])
    routes.add_service("cloud")
    for service in ("video", "games"):
        routes.add_template(service)
    settings = {"template_namespaces": other, "routing": "gateway-api"}
    daemon = site.lead(**settings)
    wait_for(lambda: routes.edge_weight("games", "coast"), "the routes")
    site.await_arrival("video", "games")
    pods, their_routes = pod_ids(site), routes.routes.replace(site.name, other)

    site.kube.call("POST", theirs, rival(site, "games"))
    spec = {"hostnames": ["games.test"], "rules": [{"backendRefs": [to("rival")]}]}
    site.create(their_routes, of_kind("HTTPRoute", rival(site, "games") | {"spec": spec}))
    forged = rival(site, "games")
    forged["metadata"] = site.owned()["games", site.west]["metadata"]
    forged["metadata"] = {key: forged["metadata"][key] for key in ("name", "labels", "annotations")}
    assert forged["metadata"]["name"] == name_for(site.name, ("games", site.west))
    site.kube.call("POST", theirs, forged)

    wait_for(lambda: f"{other}/games is ignored" in str(site.events("RivalTemplate")), "a report")
    wait_for(lambda: f"{other}/games is ignored" in str(site.events("RouteFailed")), "a report")
    assert f"{other}/games is ignored" in site.command("doctor", **settings).stdout
    # Nor does the service move when its own template has gone, or the daemon starts again.
    site.kube.call("DELETE", f"{site.deployments}/games")
    site.replan()
    daemon.stop()
    site.lead(**settings, lease_seconds=4)
    site.replan()
    time.sleep(2)
    assert pod_ids(site) == pods and routes.edge_weight("games", "coast") == 1000
    assert [len(site.kube.items(path)) for path in (theirs, their_routes)] == [2, 1]
    assert "rival" not in json.dumps([*site.pods(), *routes.owned().values()])


def test_the_market_file_names_a_namespace_and_alone_can_change_it(bare_site):
    site, market = bare_site, small_market(bare_site.prefix)
    other, theirs = second_namespace(site)
    site.kube.call("POST", theirs, rival(site, "games"))
    time.sleep(1)  # so that it is the older one
    market["services"][1]["namespace"] = site.name
    site.open_market(market)
    site.lead(template_namespaces=other)
    site.await_placement(first_placement(site.prefix))

    market["services"][1]["namespace"] = other
    site.market_file.write_text(json.dumps(market))
    wait_for(lambda: site.kube.items(f"/api/v1/namespaces/{other}/pods"), "the pod to move")
    wait_for(lambda: len(site.pods()) == 2, "the old pod to go")


def test_a_restart_is_carried_out_and_a_scaled_template_is_reported(site):
    daemon = site.lead()
    site.await_arrival("video", "games")
    pods, name = pod_ids(site), site.owned()["games", site.west]["metadata"]["name"]
    stamp = {"kubectl.kubernetes.io/restartedAt": datetime.now(UTC).isoformat()}
    restart = {"spec": {"template": {"metadata": {"annotations": stamp}}}}
    site.kube.call("PATCH", f"{site.deployments}/{name}", restart)
    wait_for(lambda: len(pod_ids(site) - pods) == len(pods - pod_ids(site)) == 1, "a new pod")
    daemon.await_metric("edgefare_placements_pending", 0)
    site.await_placement(first_placement(site.prefix))
    [pod] = [pod for pod in site.pods() if pod["metadata"]["uid"] not in pods]
    assert stamp.items() <= pod["metadata"]["annotations"].items()

    site.kube.call("PATCH", f"{site.deployments}/video", {"spec": {"replicas": 1}})
    wait_for(lambda: site.events("TemplateScaledUp"), "a report")


def test_the_quota_for_the_daemons_next_pod_is_not_sold(bare_site):
    site = bare_site
    site.open_market(small_market(site.prefix) | {"quotas": True})
    site.create(
        f"{site.core}/resourcequotas",
        {"metadata": {"name": "cpu"}, "spec": {"hard": {"requests.cpu": "20"}}},
    )
    own = template("daemon")
    marks = {"app.kubernetes.io/name": "edgefare", "app.kubernetes.io/instance": site.name}
    del own["metadata"]["labels"]
    own["spec"]["template"]["metadata"]["labels"] |= marks
    own["spec"] |= {"replicas": 2, "strategy": {"rollingUpdate": {"maxUnavailable": 0}}}
    site.kube.call("POST", site.deployments, own)

    def replicas():
        pods = site.kube.items(f"{site.core}/pods?labelSelector=app%3Ddaemon")
        return [p["spec"]["containers"][0]["image"] for p in pods if p["spec"].get("nodeName")]

    wait_for(lambda: len(replicas()) == 2, "the replicas")
    site.lead()
    site.await_arrival("video", "games")
    assert 19_600 < sum(size for _, size in site.running()) <= 19_700
    upgrade = {"containers": [{"name": "app", "image": "example.invalid/app:2"}]}
    site.kube.call("PATCH", f"{site.deployments}/daemon", {"spec": {"template": {"spec": upgrade}}})
    wait_for(lambda: replicas() == ["example.invalid/app:2"] * 2, "the upgrade")
