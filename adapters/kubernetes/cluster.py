"""Reads nodes, templates and pods, and writes the Deployments that this market owns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

from edgefare.adapters.kubernetes import cpu, manifests
from edgefare.adapters.kubernetes.api import Api, ApiError, Object
from edgefare.adapters.kubernetes.manifests import OWNER, PLACEMENT, SERVICE, labels, notes
from edgefare.daemon.ports import ClusterView, Notice, Pair, ViewOutdated, WorkloadRefused

MAX_EVENT_MESSAGE = 1000


class KubernetesCluster:
    def __init__(self, api: Api, market: str) -> None:
        self._api, self._market = api, market
        self._templates: dict[str, Object] = {}
        self._owned: dict[Pair, Object] = {}
        self._pods: dict[str, list[Object]] = {}

    def nodes_up(self, names: Sequence[str]) -> set[str]:
        return {
            name
            for name, node in self._nodes(names).items()
            if manifests.holds(node, "Ready") and not node["spec"].get("unschedulable")
        }

    def free_millicores(self, names: Sequence[str]) -> dict[str, int]:
        free = {}
        for name, node in self._nodes(names).items():
            selector = f"spec.nodeName={name},status.phase!=Succeeded,status.phase!=Failed"
            taken = sum(
                cpu.reserved(pod["spec"])
                for pod in self._api.items("/api/v1/pods", fieldSelector=selector)
                if labels(pod).get(OWNER) != self._market
                or pod["metadata"]["namespace"] != self._api.namespace
            )
            allocatable = cpu.millicores(node["status"].get("allocatable", {}).get("cpu"))
            free[name] = max(0, allocatable - taken)
        return free

    def view(self, services: Sequence[str]) -> ClusterView:
        deployments = self._api.items(self._api.deployments, labelSelector=SERVICE)
        pods = self._api.items(self._api.pods, labelSelector=f"{OWNER}={self._market}")
        templates = manifests.templates_by_service(deployments, self._market)
        self._templates = {name: templates[name][0] for name in services if name in templates}
        self._owned = {
            pair: deployment
            for deployment in deployments
            if (pair := manifests.owned_pair(deployment, self._market))
            and "deletionTimestamp" not in deployment["metadata"]
        }
        self._pods = {}
        for pod in pods:
            self._pods.setdefault(labels(pod).get(PLACEMENT, ""), []).append(pod)
        return ClusterView(
            {name: manifests.read_template(found) for name, found in self._templates.items()},
            {
                pair: manifests.read_workload(deployment, self._pods_of(deployment))
                for pair, deployment in self._owned.items()
            },
        )

    def deploy(self, pair: Pair, millicores: int, surge: bool) -> None:
        template, existing = self._templates[pair[0]], self._owned.get(pair)
        deployment = manifests.from_template(template, self._market, pair, existing)
        self._write(manifests.finish(deployment, millicores, surge))

    def resize(self, pair: Pair, millicores: int) -> bool:
        deployment = self._owned[pair]
        pod = manifests.current_pod(deployment, self._pods_of(deployment))
        if pod is None:
            return False
        patch = {
            "metadata": {"resourceVersion": pod["metadata"]["resourceVersion"]},
            "spec": {"containers": [manifests.resized(deployment, pod["spec"], millicores)]},
        }
        with _refusals():
            try:
                self._api.call("PATCH", f"{self._api.pods}/{pod['metadata']['name']}/resize", patch)
            except ApiError as error:
                no_such_subresource = error.status == 404 and "name" not in error.details
                # A refusal by RBAC or a quota lists no causes, and a new pod would not mend it.
                node_cannot = error.status == 403 and "causes" in error.details
                if no_such_subresource or node_cannot or error.status == 422:
                    return False
                raise
        return True

    def replace(self, pair: Pair, millicores: int, surge: bool) -> None:
        self._write(manifests.finish(manifests.with_new_pod(self._owned[pair]), millicores, surge))

    def remove(self, pair: Pair) -> None:
        metadata = self._owned[pair]["metadata"]
        options = {
            "propagationPolicy": "Background",
            "preconditions": {key: metadata[key] for key in ("uid", "resourceVersion")},
        }
        with _refusals():
            self._api.call("DELETE", f"{self._api.deployments}/{metadata['name']}", options)

    def announce(self, notice: Notice) -> None:
        """On the service's template, or else on the market's Lease."""
        subject = {"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "name": self._market}
        message = notice.message
        if template := self._templates.get(notice.service or ""):
            subject = {"apiVersion": "apps/v1", "kind": "Deployment"}
            subject |= {key: template["metadata"][key] for key in ("name", "uid")}
        elif notice.service:
            message = f"{notice.service}: {message}"
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        event = {
            "metadata": {"generateName": f"{self._market}-", "labels": {OWNER: self._market}},
            "involvedObject": subject | {"namespace": self._api.namespace},
            "type": "Warning" if notice.warning else "Normal",
            "reason": notice.reason,
            "message": message[:MAX_EVENT_MESSAGE],
            "source": {"component": "edgefare"},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        }
        self._api.call("POST", self._api.events, event)

    def _nodes(self, names: Sequence[str]) -> dict[str, Object]:
        found = {node["metadata"]["name"]: node for node in self._api.items("/api/v1/nodes")}
        return {name: found[name] for name in names if name in found}

    def _pods_of(self, deployment: Object) -> list[Object]:
        return self._pods.get(deployment["metadata"]["name"], [])

    def _write(self, deployment: Object) -> None:
        path = f"{self._api.deployments}/{deployment['metadata']['name']}"
        creating = "resourceVersion" not in deployment["metadata"]
        with _refusals(creating):
            if creating:
                stored = self._api.call("POST", self._api.deployments, deployment)
            else:
                stored = self._api.call("PUT", path, deployment)
            # What an admission webhook changes is not drift, or it would be repaired for ever.
            if (actual := manifests.fingerprint(stored)) != notes(stored)[manifests.FINGERPRINT]:
                stamp = {"metadata": {"annotations": {manifests.FINGERPRINT: actual}}}
                self._api.call("PATCH", path, stamp)


@contextmanager
def _refusals(creating: bool = False) -> Iterator[None]:
    """Tells a fault of one workload from a fault of the cluster."""
    try:
        yield
    except ApiError as error:
        if error.status in (404, 409) and not creating:
            raise ViewOutdated(str(error)) from None
        if error.status in (400, 403, 409, 413, 422):
            raise WorkloadRefused(str(error)) from None
        raise
