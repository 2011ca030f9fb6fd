"""Finds policies that guard a template or its cloud Service, and would not reach a copy."""

from collections.abc import Iterable
from typing import NamedTuple

from edgefare.adapters.kubernetes import selectors
from edgefare.adapters.kubernetes.api import GATEWAY_API, Object
from edgefare.adapters.kubernetes.objects import IGNORE_POLICIES, SERVICE, labels, notes
from edgefare.adapters.kubernetes.routing.route_templates import cloud, without_tracking


class PolicyKind(NamedTuple):
    group: str
    version: str
    resource: str
    kind: str

    def path(self, namespace: str) -> str:
        return f"/apis/{self.group}/{self.version}/namespaces/{namespace}/{self.resource}"


_ENVOY, _KUADRANT = ("gateway.envoyproxy.io", "v1alpha1"), ("kuadrant.io", "v1")
KINDS = (
    PolicyKind(GATEWAY_API, "v1", "backendtlspolicies", "BackendTLSPolicy"),
    # Its version before Gateway API 1.4.
    PolicyKind(GATEWAY_API, "v1alpha3", "backendtlspolicies", "BackendTLSPolicy"),
    PolicyKind(
        "gateway.networking.x-k8s.io",
        "v1alpha1",
        "xbackendtrafficpolicies",
        "XBackendTrafficPolicy",
    ),
    PolicyKind(*_ENVOY, "securitypolicies", "SecurityPolicy"),
    PolicyKind(*_ENVOY, "backendtrafficpolicies", "BackendTrafficPolicy"),
    PolicyKind(*_ENVOY, "envoyextensionpolicies", "EnvoyExtensionPolicy"),
    PolicyKind(*_KUADRANT, "authpolicies", "AuthPolicy"),
    PolicyKind(*_KUADRANT, "ratelimitpolicies", "RateLimitPolicy"),
)


class Policy(NamedTuple):
    namespace: str
    title: str
    """Its kind and name, as `Kind/name`."""
    targets: frozenset[tuple[str, str]]
    """Kinds and names."""
    route_selectors: list[Object]

    def selects(self, route_labels: dict[str, str]) -> bool:
        return any(selectors.selects(each, route_labels) for each in self.route_selectors)


def read_policy(kind: str, policy: Object) -> Policy:
    metadata, spec = policy["metadata"], policy.get("spec") or {}
    refs = [*(spec.get("targetRefs") or ()), *filter(None, [spec.get("targetRef")])]
    return Policy(
        metadata["namespace"],
        f"{kind}/{metadata['name']}",
        frozenset((ref.get("kind"), ref.get("name")) for ref in refs),
        [each for each in spec.get("targetSelectors") or () if each.get("kind") == "HTTPRoute"],
    )


def missed_by_copies(template: Object, policies: Iterable[Policy]) -> str | None:
    """Why a copy would be less guarded than the template, even on its way to the cloud."""
    metadata, own = template["metadata"], labels(template)
    copied = without_tracking(own) | {SERVICE: own[SERVICE]}
    for policy in _heeded(template, policies):
        applies = ("HTTPRoute", metadata["name"]) in policy.targets or policy.selects(own)
        if policy.namespace == metadata["namespace"] and applies and not policy.selects(copied):
            return f"{policy.title} applies to its template, and would not reach a copy"
    return None


def missed_by_edge(template: Object, policies: Iterable[Policy]) -> str | None:
    """Why an edge backend would be less guarded than the cloud."""
    for policy in _heeded(template, policies):
        for backend in cloud(template):
            named = (backend.kind, backend.name) in policy.targets
            if named and policy.namespace == backend.namespace:
                return f"{policy.title} applies to {backend.name}, and would not reach the pods"
    return None


def _heeded(template: Object, policies: Iterable[Policy]) -> list[Policy]:
    ignored = notes(template).get(IGNORE_POLICIES, "").replace(",", " ").split()
    return [policy for policy in policies if policy.title not in ignored]
