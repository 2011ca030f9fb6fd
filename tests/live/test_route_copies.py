"""A copy of a route does what its template does, and no more."""

import signal
from collections import Counter
from contextlib import closing

import pytest

from tests.daemon.markets import small_market
from tests.live.servers.backends import Load
from tests.live.servers.gateway import API, CRDS, Edge, Gateways, of_kind, to
from tests.live.servers.processes import built, wait_for
from tests.live.site import Replica, template

POINTS = ["coast", "city"]
ROUTED = {"routing": "gateway-api", "route_drain_seconds": 1}
ADMIN = {"matches": [{"path": {"value": "/admin"}}], "backendRefs": [to("admin")]}


def market_of(site, ports):
    """Each service buys all its vCPU on the node west. `ports` are those of its container."""
    market = small_market(site.prefix)
    market["nodes"][2]["fixed_cost"] = 0.11
    terms = {"demand": {"coast": 3}, "delay_penalty": 0.001, "size_gb": 1}
    market["services"] = [{"name": name, **terms} for name in ports]
    site.open_market(market, templates=False)
    for name, numbers in ports.items():
        workload = template(name)
        [container] = workload["spec"]["template"]["spec"]["containers"]
        container["ports"] = [{"containerPort": number} for number in numbers]
        site.kube.call("POST", site.deployments, workload)


def note(text):
    header = {"add": [{"name": "X-Note", "value": text}]}
    return {"type": "RequestHeaderModifier", "requestHeaderModifier": header}


def edge_ports(site, service):
    selector = f"edgefare/owner,edgefare/service%3D{service}"
    [found] = site.kube.items(f"{site.core}/services?labelSelector={selector}")
    return found["spec"]["ports"]


def test_requests_go_where_their_templates_send_them(bare_site):
    site = bare_site
    market_of(site, {"shop": [], "tls": [8080, 9090], "grpc": [], "open": [], "split": []})
    edge = site.resources.enter_context(closing(Edge(site, POINTS, [], secure=["coast"])))
    for name, port, more in [
        ("admin", 80, {}),
        ("canary", 80, {}),
        ("secure", 443, {}),
        ("h2c", 80, {"appProtocol": "kubernetes.io/h2c"}),
    ]:
        edge.add_cloud(name, port, **more)
    main = {"filters": [note("signed")], "timeouts": {"request": "9s"}, "backendRefs": [to()]}
    other_port = {"matches": [{"path": {"value": "/port"}}], "backendRefs": [to("secure", 443)]}
    same = {"matches": [{"path": {"value": "/api"}}], "backendRefs": [to()]}
    edge.add_template("shop", main, ADMIN, other_port, same)
    edge.add_template("tls", {"backendRefs": [to("secure", 443)]})
    edge.add_template("grpc", {"backendRefs": [to("h2c")]})
    edge.add_template("open", annotations={"edgefare/listeners": "http"})
    only_canary = {"matches": [{"path": {"value": "/new"}}], "backendRefs": [to("canary")]}
    edge.add_template("split", {"backendRefs": [to(weight=3), to("canary", weight=1)]}, only_canary)
    daemon = site.lead(**ROUTED)

    expected = {
        ("shop", "coast", "/", True): f"{site.west} signed",
        ("shop", "coast", "/api", True): site.west,
        ("shop", "coast", "/admin", True): "admin",
        ("shop", "coast", "/port", True): "secure",
        ("shop", "coast", "/", False): None,
        ("shop", "city", "/", False): "cloud signed",
        ("tls", "coast", "/", True): site.west,
        ("tls", "city", "/", False): "secure",
        ("grpc", "coast", "/", True): f"{site.west} h2c",
        ("open", "coast", "/", False): site.west,
        ("open", "coast", "/", True): None,
        ("split", "coast", "/", True): site.west,
        ("split", "coast", "/new", True): "canary",
    }
    seen = {}
    try:
        wait_for(
            lambda: seen.update({r: edge.ask(*r) for r in expected}) or seen == expected, "all", 60
        )
    finally:
        assert seen == expected
    shares = Counter(edge.ask("split", "city") for _ in range(200))
    assert shares["canary"] == pytest.approx(50, abs=4) and shares.keys() == {"cloud", "canary"}
    assert edge.owned()["shop", "coast"]["spec"]["rules"][0]["timeouts"] == {"request": "9s"}
    assert [(port["port"], port["targetPort"]) for port in edge_ports(site, "tls")] == [
        (8080, 8080)
    ]
    assert daemon.metric("edgefare_route_failed") == 0
    doctor = site.command("doctor", **ROUTED).stdout
    assert "declares the ports 8080, 9090; requests go to 8080" in doctor
    assert "cannot be detected" in doctor and "Faults: 0. Warnings: 1." in doctor


def test_copies_of_the_second_release_are_taken_over_with_their_listeners(bare_site):
    site = bare_site
    market_of(site, {"shop": [8080], "tls": [8080]})
    edge = site.resources.enter_context(closing(Edge(site, POINTS, [], secure=["coast"])))
    edge.add_cloud("admin")
    edge.add_cloud("secure", 443)
    edge.add_template("shop", {"backendRefs": [to()]}, ADMIN)
    edge.add_template("tls", {"backendRefs": [to("secure", 443)]})
    old = Replica(site.settings | ROUTED, site.folder / "old.log", PYTHONPATH=str(built("096f558")))
    site.replicas.append(old)
    old.wait_for(lambda: edge.ask("shop", "coast", "/admin") == site.west, "the old routes", 600)
    wait_for(lambda: edge.edge_weight("tls", "coast") and not edge.ask("tls", "coast"), "its fault")
    pods = {pod["metadata"]["uid"] for pod in site.pods()}
    load = site.resources.enter_context(closing(Load(edge, [("shop", "coast")], 20)))
    assert old.stop(signal.SIGTERM) == 0

    site.lead(**ROUTED)
    wait_for(lambda: edge.ask("shop", "coast", "/admin") == "admin", "the second rule")
    wait_for(lambda: edge.ask("tls", "coast") == site.west, "the pod's own port")
    assert "also serve on a plain HTTP listener" in site.command("doctor", **ROUTED).stdout
    load.close()
    assert set(load.since(("shop", "coast"), 0)) == {site.west}
    assert {pod["metadata"]["uid"] for pod in site.pods()} == pods

    edge.edit("shop", lambda r: r["metadata"].update(annotations={"edgefare/listeners": "https"}))
    wait_for(lambda: not edge.ask("shop", "coast"), "HTTPS alone")
    assert edge.ask("shop", "coast", https=True) == site.west


@pytest.fixture
def objects(bare_site):
    """No gateway runs."""
    site = bare_site
    market_of(site, {"shop": [], "blog": []})
    objects = Gateways(site, POINTS)
    objects.add_service("cloud")
    return objects


def test_labels_and_annotations_are_kept_but_for_tracking_keys(bare_site, objects):
    site = bare_site
    guard = {"labels": {"auth": "required"}, "annotations": {"konghq.com/plugins": "sign-in"}}
    tracking = {"app.kubernetes.io/instance": "a", "kustomize.toolkit.fluxcd.io/name": "b"}
    noted = {"argocd.argoproj.io/tracking-id": "c", "meta.helm.sh/release-name": "d"}
    backend = to(filters=[note("signed")])
    objects.add_template(
        "shop",
        {"backendRefs": [backend]},
        labels=guard["labels"] | tracking,
        annotations=guard["annotations"] | noted,
    )
    site.lead(**ROUTED)
    wait_for(lambda: objects.edge_weight("shop", "coast") == 1000, "the copy")

    def foreign_keys():
        metadata = objects.owned()["shop", "coast"]["metadata"]
        return {
            part: {k: v for k, v in metadata[part].items() if not k.startswith("edgefare/")}
            for part in guard
        }

    copy = objects.owned()["shop", "coast"]
    assert foreign_keys() == guard
    assert [ref["filters"] for ref in copy["spec"]["rules"][0]["backendRefs"]] == [
        [note("signed")]
    ] * 2
    objects.edit(
        copy["metadata"]["name"], lambda r: r["metadata"]["annotations"].update(theirs="1")
    )
    objects.edit("shop", lambda r: r["metadata"].update(annotations={"limit": "10"}))
    changed = guard | {"annotations": {"limit": "10", "theirs": "1"}}
    wait_for(lambda: foreign_keys() == changed, "the edit")


def security_policies(site):
    """Envoy Gateway's kind, with any spec."""
    group, schema = (
        "gateway.envoyproxy.io",
        {"type": "object", "x-kubernetes-preserve-unknown-fields": True},
    )
    version = {"name": "v1alpha1", "served": True, "storage": True}
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"plural": "securitypolicies", "kind": "SecurityPolicy"},
        "versions": [version | {"schema": {"openAPIV3Schema": schema}}],
    }
    site.create(CRDS, {"metadata": {"name": f"securitypolicies.{group}"}, "spec": spec})
    path = f"/apis/{group}/v1alpha1/namespaces/{site.name}/securitypolicies"
    wait_for(lambda: site.kube.request("GET", path).status == 200, "the kind")
    kind = {"apiVersion": f"{group}/v1alpha1", "kind": "SecurityPolicy"}
    return lambda name, **spec: site.create(path, kind | {"metadata": {"name": name}, "spec": spec})


def test_a_policy_that_would_not_reach_a_copy_stops_it(bare_site, objects):
    site, add_policy = bare_site, security_policies(bare_site)
    objects.add_template("shop", labels={"auth": "required"})
    objects.add_template("blog")
    add_policy(
        "by-label", targetSelectors=[{"kind": "HTTPRoute", "matchLabels": {"auth": "required"}}]
    )
    add_policy("blog-login", targetRefs=[{"kind": "HTTPRoute", "name": "blog"}])
    daemon = site.lead(**ROUTED, ready_timeout_seconds=10)

    def await_event(text):
        wait_for(lambda: any(text in each for each in site.events("RouteFailed")), text)

    wait_for(lambda: objects.edge_weight("shop", "coast") == 1000, "the guarded copy")
    await_event("SecurityPolicy/blog-login applies to its template")
    assert {service for service, _ in objects.owned()} == {"shop"}

    tls = {"hostname": "cloud.test", "wellKnownCACertificates": "System"}
    spec = {"targetRefs": [{"group": "", "kind": "Service", "name": "cloud"}], "validation": tls}
    policy = of_kind("BackendTLSPolicy", {"metadata": {"name": "tls"}, "spec": spec})
    site.create(f"{API}/namespaces/{site.name}/backendtlspolicies", policy)
    await_event("BackendTLSPolicy/tls applies to cloud")
    wait_for(lambda: objects.edge_weight("shop", "coast") == 0, "the cloud alone")
    doctor = site.command("doctor", status=1, **ROUTED).stdout
    assert "BackendTLSPolicy/tls" in doctor and "SecurityPolicy/blog-login" in doctor
    ignored = {"edgefare/ignore-policies": "BackendTLSPolicy/tls"}
    objects.edit("shop", lambda r: r["metadata"].update(annotations=ignored))
    wait_for(lambda: objects.edge_weight("shop", "coast") == 1000, "the pods again")
    daemon.await_metric("edgefare_route_failed", 0, service="shop")

    # The last safe copy stays, and its weights go on following the pods.
    site.kube.request(
        "DELETE",
        f"/apis/gateway.envoyproxy.io/v1alpha1/namespaces/{site.name}/securitypolicies/by-label",
    )
    add_policy("shop-login", targetRefs=[{"kind": "HTTPRoute", "name": "shop"}])
    await_event("SecurityPolicy/shop-login")
    before = objects.owned()["shop", "coast"]["spec"]
    objects.edit("shop", lambda r: r["spec"].update(hostnames=["secret.test"]))
    site.command("control", "drain", site.west)

    def moved():
        spec = objects.owned()["shop", "coast"]["spec"]
        return "north" in spec["rules"][0]["backendRefs"][0]["name"] and spec

    assert wait_for(moved, "the move")["hostnames"] == before["hostnames"] == ["shop.test"]
    # No gateway ever observes these routes, so the old pod goes when the wait is over.
    wait_for(lambda: daemon.metric("edgefare_route_drain_timeouts_total"), "the wait to end")
    wait_for(lambda: site.events("DrainTimedOut"), "an Event")
