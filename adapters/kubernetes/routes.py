"""The HTTPRoutes and Services that send a service's requests to its pods."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from edgefare.adapters.kubernetes import manifests
from edgefare.adapters.kubernetes.api import Object
from edgefare.adapters.kubernetes.objects import (
    ACCESS_POINT,
    FORMAT,
    OWNER,
    SERVICE,
    labels,
    notes,
)
from edgefare.daemon.ports import Pair, Stream

GATEWAY_API = "gateway.networking.k8s.io"
MOST_BACKENDS = 16  # in one rule
MOST_BACKENDS_IN_ALL = 128
# A rule's weights add up to about this, so a change of less than a thousandth writes nothing.
WHOLE = 1000


def backend_name(market: str, pair: Pair) -> str:
    """A Service's name has to begin with a letter."""
    return f"edge-{manifests.name_for(market, pair)}"


def route_name(market: str, service: str, point: str) -> str:
    return manifests.name_for(market, (service, f"at {point}"))


def named(thing: Object, key: str) -> str:
    """A name that is no valid label stands in an annotation of the same key."""
    return notes(thing).get(key) or labels(thing)[key]


def cloud_port(template: Object) -> int | None:
    return next((ref.get("port") for ref in _backends(template)), None)


def is_template(route: Object) -> bool:
    return not route["spec"].get("parentRefs") and bool(cloud_port(route))


def backend(deployment: Object, market: str, pair: Pair, port: int) -> Object:
    """It goes when its Deployment does."""
    metadata, pod = deployment["metadata"], deployment["spec"]["template"]["spec"]
    ports = manifests.main_container(pod, notes(deployment)).get("ports") or ()
    listening = [each["containerPort"] for each in ports] or [port]
    owner = {"apiVersion": "apps/v1", "kind": "Deployment"}
    return {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {
            "name": backend_name(market, pair),
            "namespace": metadata["namespace"],
            "labels": {OWNER: market, SERVICE: labels(deployment)[SERVICE]},
            "annotations": {FORMAT: "1"},
            "ownerReferences": [owner | {key: metadata[key] for key in ("name", "uid")}],
        },
        "spec": {
            "selector": deployment["spec"]["selector"]["matchLabels"],
            "ports": [
                {
                    "name": "http",
                    "protocol": "TCP",
                    "port": port,
                    "targetPort": port if port in listening else listening[0],
                }
            ],
        },
    }


def room_for_pods(template: Object) -> int:
    """How many backends each rule can take beside the cloud's."""
    counts = [n for rule in _rules(template) if (n := len(rule.get("backendRefs") or ()))]
    in_all = (MOST_BACKENDS_IN_ALL - sum(counts)) // max(len(counts), 1)
    return max(min(MOST_BACKENDS - max(counts, default=0), in_all), 0)


def within(streams: Sequence[Stream], room: int) -> list[Stream]:
    """Each node's largest pod comes first. Those that are kept take all of their node's share."""
    rank, by_node = Counter[str](), defaultdict[str, float](float)
    order: list[tuple[int, int, Stream]] = []
    for stream in sorted(streams, key=lambda stream: -stream.share):
        order.append((rank[stream.node], len(order), stream))
        rank[stream.node] += 1
        by_node[stream.node] += stream.share
    kept = [stream for *_, stream in sorted(order)[:room]]
    left = {node: sum(each.share for each in kept if each.node == node) for node in by_node}
    return sorted(
        each._replace(share=each.share * by_node[each.node] / left[each.node]) for each in kept
    )


def route(
    template: Object,
    gateways: Sequence[Object],
    market: str,
    place: tuple[str, str],
    streams: Sequence[Stream],
) -> Object:
    """For one service and access point. What the `streams` leave goes to the cloud."""
    (service, point), port = place, cloud_port(template)
    edge = [
        {"group": "", "kind": "Service", "name": backend_name(market, (service, each.seat))}
        | {"port": port, "weight": weight}
        for each in streams
        if (weight := round(each.share * WHOLE))
    ]
    left = max(round(WHOLE * (1 - sum(each.share for each in streams))), 0)

    def weighted(rule: Object) -> Object:
        if not (cloud := rule.get("backendRefs")):
            return rule
        total = sum(ref.get("weight", 1) for ref in cloud) or 1
        own = [ref | {"weight": round(left * ref.get("weight", 1) / total)} for ref in cloud]
        return rule | {"backendRefs": [*edge, *own]}

    parents = [
        {"group": GATEWAY_API, "kind": "Gateway"}
        | {key: each["metadata"][key] for key in ("namespace", "name")}
        for each in gateways
    ]
    return {
        "apiVersion": f"{GATEWAY_API}/v1",
        "kind": "HTTPRoute",
        "metadata": {
            "name": route_name(market, service, point),
            "namespace": template["metadata"]["namespace"],
            "labels": {
                OWNER: market,
                SERVICE: labels(template)[SERVICE],
                ACCESS_POINT: labels(gateways[0])[ACCESS_POINT],
            },
            "annotations": {FORMAT: "1", SERVICE: service, ACCESS_POINT: point},
        },
        "spec": template["spec"]
        | {"parentRefs": parents, "rules": [weighted(rule) for rule in _rules(template)]},
    }


def weighted_backends(route: Object) -> set[str]:
    return {ref["name"] for ref in _backends(route) if ref.get("weight", 1)}


def objection(route: Object) -> str | None:
    """Why a gateway does not follow the route as it is now."""
    for parent in route.get("status", {}).get("parents") or ():
        for each in parent.get("conditions") or ():
            is_current = each.get("observedGeneration") in (None, route["metadata"]["generation"])
            is_vital = each["type"] in ("Accepted", "ResolvedRefs")
            if is_current and is_vital and each["status"] == "False":
                return f"{each.get('reason')}: {each.get('message')}"
    return None


def _rules(route: Object) -> list[Object]:
    return route["spec"].get("rules") or []


def _backends(route: Object) -> Iterator[Object]:
    return (ref for rule in _rules(route) for ref in rule.get("backendRefs") or ())
