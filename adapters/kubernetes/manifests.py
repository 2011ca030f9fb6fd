"""Makes one service's Deployment for one node from the user's template, and reads it back."""

import copy
import hashlib
import re
from typing import Any

import msgspec

from edgefare.adapters.kubernetes import cpu
from edgefare.adapters.kubernetes.api import Object
from edgefare.daemon.ports import Pair, Template, Workload

# On a template
SERVICE = "edgefare/service"
MARKET = "edgefare/market"
CONTAINER = "edgefare/container"
# On what the daemon makes
OWNER = "edgefare/owner"
PLACEMENT = "edgefare/placement"
NODE = "edgefare/node"
FORMAT = "edgefare/format"
TEMPLATE = "edgefare/template"
LIMIT_RATIO = "edgefare/cpu-limit-ratio"
REPLACEMENTS = "edgefare/replacements"
REVISION = "edgefare/revision"
FINGERPRINT = "edgefare/fingerprint"

# No others: with a deployment tool's tracking label, that tool would prune the copy.
COPIED_LABELS = tuple(f"app.kubernetes.io/{k}" for k in ("name", "component", "part-of", "version"))


def labels(thing: Object) -> dict[str, str]:
    return thing["metadata"].get("labels") or {}


def notes(thing: Object) -> dict[str, str]:
    return thing["metadata"].get("annotations") or {}


def name_for(market: str, pair: Pair) -> str:
    slug = re.sub(r"[^a-z0-9]+", "-", "-".join(pair).lower())[:36].strip("-")
    return f"{slug or 'service'}-{_digest([market, *pair])[:10]}"


def owned_pair(deployment: Object, market: str) -> Pair | None:
    """The name counts too, so that someone's copy of our Deployment is not ours."""
    pair = notes(deployment).get(SERVICE, ""), notes(deployment).get(NODE, "")
    named = deployment["metadata"]["name"] == name_for(market, pair)
    return pair if named and labels(deployment).get(OWNER) == market else None


def templates_by_service(deployments: list[Object], market: str) -> dict[str, list[Object]]:
    """Each service's templates, the one to use first: this market's own, and then the oldest."""
    found: dict[str, list[Object]] = {}
    for deployment in sorted(
        deployments, key=lambda d: (MARKET not in labels(d), d["metadata"]["creationTimestamp"])
    ):
        marks = labels(deployment)
        if SERVICE in marks and OWNER not in marks and marks.get(MARKET, market) == market:
            # The annotation carries names that a label cannot.
            found.setdefault(notes(deployment).get(SERVICE, marks[SERVICE]), []).append(deployment)
    return found


def read_template(template: Object) -> Template:
    pod = template["spec"]["template"]
    main = main_container(pod["spec"], notes(template))
    copied = [labels(template).get(key) for key in COPIED_LABELS]
    others = cpu.running_request(pod["spec"]) - cpu.request(main)
    return Template(_digest([pod, main["name"], copied]), others + 1)


def main_container(spec: Object, annotations: dict[str, str]) -> Object:
    named = (c for c in spec["containers"] if c["name"] == annotations.get(CONTAINER))
    return next(named, spec["containers"][0])


def from_template(template: Object, market: str, pair: Pair, existing: Object | None) -> Object:
    """The Deployment, still at the template's size. `finish` completes it."""
    name = name_for(market, pair)
    selector = {OWNER: market, PLACEMENT: name}
    pod = copy.deepcopy(template["spec"]["template"])
    pod["metadata"]["labels"] = labels(pod) | selector
    pod["metadata"]["annotations"] = notes(pod) | {SERVICE: pair[0]}
    _pin(pod["spec"], pair[1])
    main = main_container(pod["spec"], notes(template))
    metadata: Object = copy.deepcopy(existing["metadata"]) if existing else {"name": name}
    metadata["labels"] = {
        **metadata.get("labels", {}),
        **{key: value for key, value in labels(template).items() if key in COPIED_LABELS},
        "app.kubernetes.io/managed-by": "edgefare",
        SERVICE: labels(template)[SERVICE],
        **selector,
    }
    metadata["annotations"] = {
        **metadata.get("annotations", {}),
        FORMAT: "1",
        SERVICE: pair[0],
        NODE: pair[1],
        TEMPLATE: read_template(template).digest,
        CONTAINER: main["name"],
        LIMIT_RATIO: repr(cpu.limit_ratio(main)),
    }
    spec = {
        "replicas": 1,
        "revisionHistoryLimit": 1,
        "selector": {"matchLabels": selector},
        "template": pod,
    }
    return {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}


def with_new_pod(existing: Object) -> Object:
    """A copy whose pod is replaced even if its size stays the same."""
    deployment = copy.deepcopy(existing) | {"apiVersion": "apps/v1", "kind": "Deployment"}
    count = notes(existing).get(REPLACEMENTS, "")
    notes(deployment)[REPLACEMENTS] = str(int(count) + 1 if count.isdecimal() else 1)
    return deployment


def finish(deployment: Object, millicores: int, surge: bool) -> Object:
    """Set the size and the strategy, and stamp the result so that drift can be told."""
    pod = deployment["spec"]["template"]
    container = resized(deployment, pod["spec"], millicores)
    resources = main_container(pod["spec"], notes(deployment)).setdefault("resources", {})
    for kind, amounts in container["resources"].items():
        resources[kind] = resources.get(kind, {}) | amounts
    pod["metadata"]["annotations"] = notes(pod) | {REVISION: ""}
    notes(pod)[REVISION] = _digest([pod, notes(deployment).get(REPLACEMENTS)])
    deployment["spec"]["strategy"] = {
        "type": "RollingUpdate",
        "rollingUpdate": {"maxSurge": int(surge), "maxUnavailable": int(not surge)},
    }
    notes(deployment)[FINGERPRINT] = fingerprint(deployment)
    return deployment


def resized(deployment: Object, spec: Object, millicores: int) -> Object:
    """The main container's part of a patch that brings the pod to `millicores`."""
    main = main_container(spec, notes(deployment))
    try:
        ratio = float(notes(deployment)[LIMIT_RATIO])
    except (KeyError, ValueError):
        ratio = cpu.limit_ratio(main)
    return {"name": main["name"], "resources": cpu.resources_for(spec, main, millicores, ratio)}


def fingerprint(deployment: Object) -> str:
    return _digest([deployment["spec"].get(key) for key in ("replicas", "paused", "template")])


def current_pod(deployment: Object, pods: list[Object]) -> Object | None:
    revision = notes(deployment["spec"]["template"]).get(REVISION)
    current = [pod for pod in _living(pods) if notes(pod).get(REVISION) == revision]
    return max(current, key=lambda pod: holds(pod, "Ready"), default=None)


def read_workload(deployment: Object, pods: list[Object]) -> Workload:
    pod = current_pod(deployment, pods)
    bound = pod if pod and pod["spec"].get("nodeName") else None
    resize = _condition(bound, "PodResizePending") if bound else {}
    return Workload(
        template_digest=notes(deployment).get(TEMPLATE, ""),
        starting_millicores=cpu.running_request(deployment["spec"]["template"]["spec"]),
        millicores=cpu.running_request(bound["spec"]) if bound else None,
        ready=any(holds(each, "Ready") for each in _living(pods)),
        settled=bool(bound and holds(bound, "Ready") and len(_living(pods)) == 1),
        drifted=notes(deployment).get(FINGERPRINT) != fingerprint(deployment),
        resize_refused=resize.get("reason") == "Infeasible",
    )


def holds(thing: Object, condition: str) -> bool:
    return _condition(thing, condition).get("status") == "True"


def _condition(thing: Object, kind: str) -> Object:
    conditions = thing.get("status", {}).get("conditions") or ()
    return next((each for each in conditions if each["type"] == kind), {})


def _living(pods: list[Object]) -> list[Object]:
    return [
        pod
        for pod in pods
        if "deletionTimestamp" not in pod["metadata"]
        and pod.get("status", {}).get("phase") not in ("Succeeded", "Failed")
    ]


def _pin(spec: Object, node: str) -> None:
    """Terms are alternatives, so the node has to be added to each of the user's own."""
    spec.pop("nodeName", None)
    affinity = spec.setdefault("affinity", {}).setdefault("nodeAffinity", {})
    required = affinity.setdefault("requiredDuringSchedulingIgnoredDuringExecution", {})
    for term in required.setdefault("nodeSelectorTerms", [{}]):
        pin = {"key": "metadata.name", "operator": "In", "values": [node]}
        term["matchFields"] = [*term.get("matchFields", ()), pin]


def _digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:16]
