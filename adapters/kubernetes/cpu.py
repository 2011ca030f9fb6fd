"""Reads and writes the CPU requests of pods, in millicores."""

import math
from typing import Any

from kubernetes.utils import parse_quantity

from edgefare.adapters.kubernetes.api import Object


def millicores(quantity: Any) -> int:
    return math.ceil(parse_quantity(quantity or 0) * 1000)


def quantity(amount: int) -> str:
    """As the API server would spell it."""
    return f"{amount}m" if amount % 1000 else str(amount // 1000)


def request(container: Object) -> int:
    resources = container.get("resources") or {}
    return millicores(resources.get("requests", {}).get("cpu", _limit(container)))


def running_request(spec: Object) -> int:
    """What the containers and sidecars ask for together."""
    sidecars = [c for c in spec.get("initContainers", ()) if c.get("restartPolicy") == "Always"]
    return sum(map(request, [*spec["containers"], *sidecars]))


def reserved(spec: Object) -> int:
    """What the scheduler sets aside for a pod."""
    starting = max(map(request, spec.get("initContainers", ())), default=0)
    own = request(spec) or max(running_request(spec), starting)
    return own + millicores(spec.get("overhead", {}).get("cpu"))


def limit_ratio(container: Object) -> float:
    """The limit over the request; 0 without a limit."""
    return millicores(_limit(container)) / max(1, request(container))


def resources_for(spec: Object, container: Object, total: int, ratio: float) -> Object:
    """The container's CPU resources that bring the pod's request to `total`.

    A limit keeps its ratio to the request, since a resize may not change the pod's QoS class.
    """
    own = max(1, total - (running_request(spec) - request(container)))
    resources = {"requests": {"cpu": quantity(own)}}
    if ratio:
        resources["limits"] = {"cpu": quantity(math.ceil(own * ratio))}
    return resources


def _limit(container: Object) -> Any:
    return (container.get("resources") or {}).get("limits", {}).get("cpu")
