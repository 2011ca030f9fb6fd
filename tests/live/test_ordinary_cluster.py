"""What most clusters have: what is sold fits, and what cannot work is named before it is tried."""

import random

import pytest
from kubernetes.utils import parse_quantity

from edgefare.adapters.files import load_market
from tests.daemon.markets import first_placement, small_market
from tests.live.servers.processes import wait_for
from tests.live.site import planned_sizes, template

TAINT = {"key": "dedicated", "value": "db", "effect": "NoSchedule"}
RUNTIME_CLASSES = "/apis/node.k8s.io/v1/runtimeclasses"
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def container(name="app", limits=None, **requests):
    resources = {"requests": {"cpu": "100m", **requests}, "limits": limits or {}}
    return {"name": name, "image": "example.invalid/app:1", "resources": resources}


def open_with(site, market=None, **pods):
    """`pods` holds the parts of each service's pod that are not plain."""
    market = market or small_market(site.prefix)
    site.open_market(market, templates=False)
    for service in market["services"]:
        site.kube.call(
            "POST", site.deployments, template(service["name"], **pods.get(service["name"], {}))
        )


def assert_first_plan_is_held(site):
    """The scheduler has bound every pod, and they hold all that was planned and published."""
    plan = site.records("plans")[0]["plan"]
    for allocation in site.await_arrival(*plan["services"]):
        share = plan["services"][allocation["service"]]
        planned, held = (each.get("quota", each["vcpu"]) for each in (share, allocation))
        assert held == pytest.approx(planned, rel=0.003, abs=0.002)
    assert all(pod["spec"].get("nodeName") for pod in site.pods())
    assert len(site.records("plans")) == 1
    return plan


def test_tainted_nodes_are_left_out_of_the_first_plan_and_named(bare_site):
    site = bare_site
    for name in (site.west, site.east):
        site.add_node(name, 32, taints=[TAINT])
    open_with(site, games={"tolerations": [{"key": "dedicated", "operator": "Exists"}]})
    site.lead()
    assert assert_first_plan_is_held(site)["services"]["video"]["vcpu"].keys() == {site.north}

    doctor = site.command("doctor").stdout
    reason = "the template does not tolerate its taint dedicated=db:NoSchedule"
    assert f"nodes for video: cannot use {site.west}, {site.east}: {reason}" in doctor
    assert f"nodes for games: can use {site.west}, {site.east}, {site.north}" in doctor
    why = site.command(
        "explain", site.market_file, "--cluster", "--service=video", f"--node={site.west}"
    )
    assert reason in why.stdout


@pytest.mark.parametrize(
    ("room", "pod"),
    [
        ({"memory": "16Gi"}, {"containers": [container(memory="9Gi")]}),
        ({"pods": "1"}, {}),
        (
            {"example.invalid/gpu": "1"},
            {"containers": [container(limits={"example.invalid/gpu": 1})]},
        ),
        ({}, {"containers": [container() | {"ports": [{"containerPort": 80, "hostPort": 80}]}]}),
    ],
    ids=["memory", "pod count", "gpu", "host port"],
)
def test_services_that_cannot_share_a_node_are_kept_apart(bare_site, room, pod):
    for name in (bare_site.west, bare_site.east, bare_site.north):
        bare_site.add_node(name, 32, room=room)
    open_with(bare_site, video=pod, games=pod)
    bare_site.lead()
    nodes = [node for _, node in planned_sizes(assert_first_plan_is_held(bare_site))]
    assert len(nodes) == len(set(nodes)) > 0


def test_overhead_sidecars_and_init_containers_fit_a_node_that_is_sold_out(bare_site):
    site = bare_site
    overhead = {"podFixed": {"cpu": "750m"}}
    site.create(
        RUNTIME_CLASSES, {"metadata": {"name": site.name}, "handler": "x", "overhead": overhead}
    )
    starters = [
        container("proxy", cpu="500m") | {"restartPolicy": "Always"},
        container("init", cpu="9"),
    ]
    market = small_market(site.prefix) | {"quotas": True}
    market["services"][0]["demand"]["coast"] = 90
    open_with(
        site, market, video={"runtimeClassName": site.name}, games={"initContainers": starters}
    )
    site.lead()
    site.await_arrival("video", "games")
    assert all(pod["spec"].get("nodeName") for pod in site.pods())
    assert not site.events("DoesNotFit") and site.allocation("video")["quota"][site.west] > 20


def test_a_daemon_set_gets_its_room_back_when_it_grows(bare_site):
    site = bare_site
    site.add_node(site.west, 32, labels={"logs": site.name})
    open_with(site, small_market(site.prefix) | {"quotas": True})
    path = site.deployments.replace("deployments", "daemonsets")
    logger = template("logger", containers=[container(cpu="1")], nodeSelector={"logs": site.name})
    del logger["spec"]["replicas"], logger["metadata"]["labels"]
    site.kube.call("POST", path, logger)
    site.lead()
    assert site.records("plans")[0]["market"]["nodes"][0]["vcpu"] == 31
    site.await_arrival("video", "games")

    site.kube.call(
        "PATCH",
        f"{path}/logger",
        {"spec": {"template": {"spec": {"containers": [container(cpu="4")]}}}},
    )

    def upgraded():
        pods = site.kube.items(f"{site.core}/pods?labelSelector=app%3Dlogger")
        return [
            (p["spec"]["containers"][0]["resources"]["requests"]["cpu"], p["status"]["phase"])
            for p in pods
        ]

    wait_for(lambda: upgraded() == [("4", "Running")], "the larger pod to run")
    wait_for(
        lambda: site.records("plans")[-1]["market"]["nodes"][0]["vcpu"] == 28, "a plan for less"
    )


def test_a_limit_range_neither_stops_sales_nor_kills_a_pod_that_grows(bare_site):
    site = bare_site
    limits = [
        {"type": "Container", "default": {"cpu": "500m", "memory": "1Gi"}, "max": {"cpu": "11"}}
    ]
    site.kube.call(
        "POST",
        f"{site.core}/limitranges",
        {"metadata": {"name": "usual"}, "spec": {"limits": limits}},
    )
    open_with(site)
    site.lead()
    assert_first_plan_is_held(site)
    pods = {pod["metadata"]["uid"] for pod in site.pods()}
    assert len(pods) == 4  # the 12 vCPU on east are too many for one

    site.demand("games", "coast", 9)
    site.replan()
    assert site.await_arrival("games")[0]["vcpu"] == {site.west: 9}
    assert {pod["metadata"]["uid"] for pod in site.pods()} == pods


def test_no_more_is_sold_than_a_resource_quota_allows(bare_site):
    site = bare_site
    quota = {"metadata": {"name": "cpu"}, "spec": {"hard": {"requests.cpu": "30"}}}
    site.kube.call("POST", f"{site.core}/resourcequotas", quota)
    open_with(site)
    site.lead()
    site.await_placement(first_placement(site.prefix))

    site.demand("games", "coast", 19)
    record = site.replan()

    assert sum(planned_sizes(record["plan"]).values()) <= 30_000
    site.await_placement(planned_sizes(record["plan"]))
    assert "leaves 30 vCPU" in site.command("doctor").stdout


def test_a_deferred_resize_is_not_billed(site):
    site.lead()
    site.await_arrival("games")
    [name] = [
        p["metadata"]["name"] for p in site.pods() if p["metadata"]["labels"]["app"] == "games"
    ]

    def report(cpu, pending):
        status = {"name": "app", "image": "x", "imageID": "", "ready": True, "restartCount": 0}
        waiting = {"type": "PodResizePending", "status": "True", "reason": "Deferred"}
        patch = {"containerStatuses": [status | {"resources": {"requests": {"cpu": cpu}}}]}
        patch["conditions"] = [
            waiting if pending else {"type": "PodResizePending", "$patch": "delete"}
        ]
        site.kube.call("PATCH", f"{site.core}/pods/{name}/status", {"status": patch})

    report("6", pending=True)
    site.demand("games", "coast", 20)
    site.replan()
    site.await_placement(first_placement(site.prefix) | {("games", site.west): 20_000})
    games = site.allocation("games")
    assert (games["vcpu"], games["moving"]) == (pytest.approx({site.west: 6}), True)
    report("20", pending=False)
    assert site.await_arrival("games")[0]["vcpu"] == {site.west: 20}


def test_doctor_tries_a_real_pod(site):
    label = {"pod-security.kubernetes.io/enforce": "restricted"}
    site.kube.call("PATCH", site.core, {"metadata": {"labels": label}})
    output = site.command("doctor", status=1).stdout
    assert "template of video: its pod would be refused" in output and "PodSecurity" in output


def test_templates_may_live_in_other_namespaces(bare_site):
    site, other = bare_site, f"{bare_site.name}-b"
    site.create("/api/v1/namespaces", {"metadata": {"name": other}})
    site.open_market(small_market(site.prefix), templates=False)
    site.kube.call("POST", site.deployments, template("video"))
    site.kube.call("POST", site.deployments.replace(site.name, other), template("games"))
    site.lead(template_namespaces=other)
    site.await_arrival("video", "games")
    [pod] = site.kube.items(f"/api/v1/namespaces/{other}/pods")
    assert (pod["spec"]["nodeName"], len(site.pods())) == (site.west, 2)


def test_three_sites_of_twelve_machines_serve_on_when_one_is_lost(bare_site):
    site, market = bare_site, small_market(bare_site.prefix) | {"quotas": True}
    zone = "topology.kubernetes.io/zone"
    for node in market["nodes"]:
        node |= {"vcpu": 60, "selector": {zone: node["name"]}}
        for n in range(12):
            site.add_node(f"{node['name']}-{n}", 5, labels={zone: node["name"]})
    market["services"][0]["demand"] = {"coast": 45, "city": 40}
    market["services"].append(
        market["services"][1] | {"name": "maps", "demand": {"coast": 30, "city": 40}}
    )
    site.open_market(market)
    site.lead()
    assert len(assert_first_plan_is_held(site)["prices"]) == 3
    sizes = [
        parse_quantity(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"])
        for pod in site.pods()
    ]
    assert max(sizes) <= 5 and sum(sizes) > 179

    lost = f"{site.west}-3"
    site.kube.set_ready(lost, False)

    record = wait_for(lambda: site.records("plans")[1:], "a plan")[0]
    assert [node["vcpu"] for node in record["market"]["nodes"]] == [55, 60, 60]
    after = site.await_arrival("video", "games", "maps")
    assert sum(sum(each["vcpu"].values()) for each in after) == pytest.approx(161, abs=0.5)
    wait_for(
        lambda: lost not in {pod["spec"].get("nodeName") for pod in site.pods()}, "its pods to go"
    )


def random_pod(dice, site, service):
    def sometimes(odds, **parts):
        return parts if dice.random() < odds else {}

    main = container(memory=dice.choice(["1Gi", "5Gi", "9Gi"]))
    main["resources"]["limits"] = sometimes(0.2, **{"example.invalid/gpu": 1})
    main |= sometimes(0.3, ports=[{"containerPort": 80, "hostPort": dice.choice([80, 81])}])
    other = {"labelSelector": {"matchLabels": {"app": dice.choice([service, "s0"])}}}
    arm = {"key": "arch", "operator": dice.choice(["In", "NotIn"]), "values": ["arm"]}
    affinity = sometimes(
        0.3, nodeAffinity={REQUIRED: {"nodeSelectorTerms": [{"matchExpressions": [arm]}]}}
    )
    affinity |= sometimes(
        0.3, podAntiAffinity={REQUIRED: [other | {"topologyKey": "kubernetes.io/hostname"}]}
    )
    starter = container("init", cpu=dice.choice(["300m", "3"])) | sometimes(
        0.5, restartPolicy="Always"
    )
    return {
        "containers": [main],
        "affinity": affinity,
        **sometimes(0.4, initContainers=[starter]),
        **sometimes(0.3, runtimeClassName=site.name),
        **sometimes(0.5, tolerations=[{"operator": "Exists"}]),
    }


@pytest.mark.parametrize("seed", range(6))
def test_the_scheduler_binds_every_pod_of_the_first_plan_on_a_random_cluster(bare_site, seed):
    site, dice = bare_site, random.Random(seed)
    market = small_market(site.prefix) | {"quotas": seed % 2 == 0}
    overhead = {"podFixed": {"cpu": "250m", "memory": "1Gi"}}
    site.create(
        RUNTIME_CLASSES, {"metadata": {"name": site.name}, "handler": "x", "overhead": overhead}
    )
    for node in market["nodes"]:
        count = dice.choice([1, 1, 3])
        node |= {"selector": {"site": node["name"]}} if count > 1 else {}
        for n in range(count):
            room = {"memory": dice.choice(["12Gi", "64Gi"]), "pods": str(dice.choice([2, 3, 50]))}
            room["example.invalid/gpu"] = str(dice.choice([0, 1]))
            labels = {"site": node["name"], "arch": dice.choice(["arm", "x86"])}
            name = node["name"] + f"-{n}" * (count > 1)
            taints = [TAINT] * (dice.random() < 0.25)
            site.add_node(
                name, dice.choice([8, 16, 32]) / count, labels=labels, taints=taints, room=room
            )
    games = market["services"][1]
    market["services"] = [
        games
        | {"name": f"s{k}", "demand": {"coast": dice.randint(1, 15), "city": dice.randint(1, 15)}}
        for k in range(4)
    ]
    open_with(site, market, **{f"s{k}": random_pod(dice, site, f"s{k}") for k in range(4)})
    site.lead()
    plan = site.records("plans")[0]["plan"]
    published = site.await_arrival(*plan["services"])
    assert site.pods() and all(pod["spec"].get("nodeName") for pod in site.pods())
    planned = sum(sum(share["vcpu"].values()) for share in plan["services"].values())
    assert sum(sum(each["vcpu"].values()) for each in published) == pytest.approx(planned, rel=0.01)


def test_init_writes_a_market_of_the_zones_that_the_daemon_can_run(bare_site):
    site, zone = bare_site, "topology.kubernetes.io/zone"
    for name, where in (("a", "1"), ("b", "1"), ("c", "Two_B")):
        site.add_node(site.prefix + name, 8, labels={zone: where})
    site.add_node(site.west, 4)
    master = {"key": "node-role.kubernetes.io/control-plane", "effect": "NoSchedule"}
    site.add_node(site.east, 4, labels={zone: "1"}, taints=[master])
    site.kube.call("POST", site.deployments, template("games"))
    file = site.folder / "found.yaml"
    site.command("init", file, "--cluster")
    market = load_market(file)
    assert {node.name: (node.vcpu, node.selector) for node in market.nodes} == {
        "1": (16, {zone: "1"}),
        "Two_B": (8, {zone: "Two_B"}),
        site.west: (4, None),
    }
    assert [service.name for service in market.services] == ["games"]
    site.lead(market_file=file)
    assert assert_first_plan_is_held(site)["services"]["games"]["vcpu"]
