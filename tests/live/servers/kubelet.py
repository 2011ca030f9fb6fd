"""Stands in for the kubelets: it marks bound pods Ready, and ends those that are deleted."""

import json
import threading
from contextlib import suppress
from datetime import UTC, datetime

import urllib3


def ready():
    since = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")  # minReadySeconds counts from it
    condition = {"type": "Ready", "status": "True", "lastTransitionTime": since}
    return {"phase": "Running", "conditions": [condition]}


class Kubelet(threading.Thread):
    def __init__(self, kube):
        super().__init__(daemon=True)
        self._kube = kube
        self.stopping = threading.Event()
        self.stalled = set()
        """Nodes and images whose pods do not start."""
        self.slow_to_end = set()
        """Nodes whose deleted pods stay."""
        self.static_cpu = set()
        """Nodes that answer each resize with Infeasible, as under the static CPU manager."""

    def release(self, node_or_image):
        self.stalled.discard(node_or_image)
        self.slow_to_end.discard(node_or_image)
        for pod in self._kube.items("/api/v1/pods"):
            self._tend(pod)

    def run(self):
        while not self.stopping.wait(0.2):
            with suppress(OSError, urllib3.exceptions.HTTPError, ValueError):
                # From the server's cache as it is. Without a version, the watch waits for that
                # cache to reach etcd's latest, which it may not do until a pod changes again.
                path = "/api/v1/pods?watch=true&resourceVersion=0&timeoutSeconds=50"
                for line in self._kube.request("GET", path, preload_content=False):
                    if (change := json.loads(line)).get("type") in ("ADDED", "MODIFIED"):
                        self._tend(change["object"])

    def _tend(self, pod):
        metadata, spec = pod["metadata"], pod["spec"]
        path = f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}"
        stalled = self.stalled & {spec.get("nodeName"), spec["containers"][0]["image"]}
        if "deletionTimestamp" in metadata:
            if spec.get("nodeName") not in self.slow_to_end:
                self._kube.request("DELETE", path, {"gracePeriodSeconds": 0})
        elif "nodeName" in spec and pod["status"]["phase"] == "Pending" and not stalled:
            self._kube.request("PATCH", f"{path}/status", {"status": ready()})
        elif spec.get("nodeName") in self.static_cpu and pod["status"]["phase"] == "Running":
            self._kube.request("PATCH", f"{path}/status", {"status": _refusing_resizes(pod)})


def _refusing_resizes(pod):
    asked = [{"name": c["name"], "resources": c["resources"]} for c in pod["spec"]["containers"]]
    given = pod["status"].get("containerStatuses") or asked
    is_met = [each["resources"] for each in given] == [each["resources"] for each in asked]
    verdict = {"$patch": "delete"} if is_met else {"status": "True", "reason": "Infeasible"}
    return {"containerStatuses": given, "conditions": [{"type": "PodResizePending"} | verdict]}
