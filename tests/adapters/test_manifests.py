import re

from edgefare.adapters.kubernetes import manifests, resources
from tests.live.site import template

REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def test_names_are_valid_short_and_distinct():
    pairs = [
        ("a-b", "c"),
        ("a", "b-c"),
        ("A", "b.c"),
        ("x" * 253, "n1"),
        ("x" * 253, "n2"),
        ("ü", "ö"),
    ]
    names = {manifests.name_for(market, pair) for market in ("one", "two") for pair in pairs}
    assert len(names) == 2 * len(pairs)
    assert all(re.fullmatch(r"[a-z0-9][-a-z0-9]{0,45}[a-z0-9]", name) for name in names)


def test_the_node_is_added_to_each_of_the_users_terms():
    terms = [{"matchExpressions": [{"key": zone, "operator": "Exists"}]} for zone in "ab"]
    own = template(
        "video", nodeName="x", affinity={"nodeAffinity": {REQUIRED: {"nodeSelectorTerms": terms}}}
    )
    own["metadata"]["namespace"], written = "edge", own["spec"]["template"]["spec"]
    made = manifests.from_template(own, written, "m", ("video", "west#2"), None)
    spec = made["spec"]["template"]["spec"]
    pin = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["west"]}]}
    assert spec["affinity"]["nodeAffinity"][REQUIRED]["nodeSelectorTerms"] == [
        t | pin for t in terms
    ]
    assert "nodeName" not in spec and "matchFields" not in terms[0]


def test_a_pod_reserves_its_sidecars_its_largest_start_and_its_overhead():
    def asking(amount, **more):
        return {"resources": {"requests": {"cpu": amount}}, **more}

    spec = {
        "containers": [asking("1"), {}],
        "initContainers": [asking("250m", restartPolicy="Always")],
    }
    assert resources.reserved(spec)["cpu"] == 1250
    assert (
        resources.reserved(spec | {"initContainers": [asking("3")], "overhead": {"cpu": "10m"}})[
            "cpu"
        ]
        == 3010
    )
    assert resources.reserved(spec | asking("8"))["cpu"] == 8000
    # An init container runs beside the sidecars that start before it.
    both = [asking("250m", restartPolicy="Always"), asking("3")]
    assert resources.reserved(spec | {"initContainers": both})["cpu"] == 3250
