"""One market on the real servers: its own topics, namespace and nodes, and its daemons."""

import json
import math
import secrets
import subprocess
import sys
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

from kubernetes.utils import parse_quantity
from prometheus_client.parser import text_string_to_metric_families

from edgefare.daemon.rollout.handover import RESIZE_BAND
from tests.live.servers.broker import read_to_end
from tests.live.servers.processes import Process, free_port, http_get, own_environment, wait_for

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/coast"
EDGEFARE = [sys.executable, "-m", "edgefare.cli"]
BRISK = {
    "period_seconds": 3600,
    "node_check_seconds": 0.3,
    "reconcile_seconds": 0.5,
    "node_recovery_seconds": 0,
    "log_format": "json",
}


def variables(settings):
    return {f"EDGEFARE_{name.upper()}": str(value) for name, value in settings.items()}


def template(service, image="example.invalid/app:1", **pod):
    labels = {"app": service}
    container = {"name": "app", "image": image, "resources": {"requests": {"cpu": "100m"}}}
    return {
        "metadata": {"name": service, "labels": {"edgefare/service": service}},
        "spec": {
            "replicas": 0,
            "selector": {"matchLabels": labels},
            "template": {
                "metadata": {"labels": labels},
                "spec": {"containers": [container], **pod},
            },
        },
    }


def planned_sizes(plan):
    return {
        (service, node): max(1, math.floor(vcpu * 1000 + 1e-6))
        for service, share in plan["services"].items()
        for node, vcpu in share.get("quota", share["vcpu"]).items()
    }


class Replica(Process):
    """`edgefare run`, as a process of its own."""

    def __init__(self, settings, log, command=(*EDGEFARE, "run"), **more):
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        environment = own_environment(**variables(settings | {"http_port": port}), **more)
        super().__init__(command, log, env=environment)

    def get(self, path):
        return http_get(f"http://{self.address}{path}")

    def metric(self, name, **labels):
        """The sum of the series that have these labels; None if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def solver(self):
        """The id of its solver's process."""
        listed = Path(f"/proc/{self.child.pid}/task").glob("*/children")
        [pid] = [int(pid) for children in listed for pid in children.read_text().split()]
        return pid

    def await_metric(self, name, value, **labels):
        self.wait_for(lambda: self.metric(name, **labels) == value, f"{name}{labels} = {value}")


class Site:
    def __init__(self, broker, kube, folder):
        self.broker, self.kube, self.folder = broker, kube, folder
        self.name = f"m{secrets.token_hex(3)}"
        self.prefix = f"{self.name}-"
        self.west, self.east, self.north = (self.prefix + n for n in ("west", "east", "north"))
        self.market_file = folder / "market.json"
        self.settings = BRISK | {
            "name": self.name,
            "topic_prefix": self.name,
            "namespace": self.name,
            "market_file": self.market_file,
            "kafka_servers": broker.address,
            "kubeconfig": kube.kubeconfig,
        }
        self.core = f"/api/v1/namespaces/{self.name}"
        self.deployments = f"/apis/apps/v1/namespaces/{self.name}/deployments"
        self.replicas, self._nodes, self._read = [], [], {}
        self.resources = ExitStack()
        self._producer = None
        kube.call("POST", "/api/v1/namespaces", {"metadata": {"name": self.name}})
        account = f"{self.core}/serviceaccounts/default"
        wait_for(lambda: kube.request("GET", account).status == 200, "the default ServiceAccount")

    def close(self):
        for replica in self.replicas:
            replica.stop()
        self.resources.close()
        daemon_sets = self.deployments.replace("deployments", "daemonsets")
        for path in (self.deployments, daemon_sets, f"{self.core}/pods"):
            self.kube.request("DELETE", path)
        for node in self._nodes:
            self.kube.request("DELETE", f"/api/v1/nodes/{node}")

    def open_market(self, market, templates=True):
        """Write its file, and give the cluster its nodes and its services' templates."""
        self.market_file.write_text(json.dumps(market))
        for node in market["nodes"]:
            if "selector" not in node and node["name"] not in self._nodes:
                self.add_node(node["name"], node["vcpu"])
        for service in market["services"] if templates else ():
            self.kube.call("POST", self.deployments, template(service["name"]))

    def add_node(self, name, vcpu, **more):
        self.kube.add_node(name, vcpu, **more)
        self._nodes.append(name)

    def create(self, path, thing):
        """It is deleted again at the end, even if it belongs to the whole cluster."""
        made = self.kube.call("POST", path, thing)
        self.resources.callback(self.kube.request, "DELETE", f"{path}/{made['metadata']['name']}")
        return made

    def start(self, **settings):
        log = self.folder / f"daemon-{len(self.replicas)}.log"
        self.replicas.append(Replica(self.settings | settings, log))
        return self.replicas[-1]

    def lead(self, **settings):
        """Start a replica, and wait until it leads and has a plan."""
        replica = self.start(**settings)
        replica.wait_for(lambda: replica.metric("edgefare_profit") is not None, "a plan", 600)
        return replica

    def command(self, *words, status=0, seconds=300, **settings):
        done = subprocess.run(
            [*EDGEFARE, *map(str, words)],
            env=own_environment(**variables(self.settings | settings)),
            capture_output=True,
            text=True,
            timeout=seconds,
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    def send(self, topic, key="key", value=None, **fields):
        """An event from a plain producer; `value` replaces the whole of it."""
        if self._producer is None:
            self._producer = self.broker.producer(enable_idempotence=False, acks=-1)
            self.resources.callback(self._producer.close, 5)
        event = {"version": 1, "time": datetime.now(UTC).isoformat(), **fields}
        value = json.dumps(event).encode() if value is None else value
        return self._producer.send(f"{self.name}.{topic}", value, key.encode()).get(60)

    def demand(self, service, point, vcpu):
        self.send("demand", f"{service}/{point}", service=service, access_point=point, vcpu=vcpu)

    def records(self, topic):
        """All that a plain consumer of committed records has seen on the topic."""
        if topic not in self._read:
            consumer = self.broker.consumer(f"{self.name}.{topic}")
            self._read[topic] = self.resources.enter_context(closing(consumer)), []
        consumer, seen = self._read[topic]
        seen += [json.loads(record.value) for record in read_to_end(consumer)]
        return seen

    def allocation(self, service):
        """The newest record; empty before the first."""
        own = [each for each in self.records("allocations") if each["service"] == service]
        return own[-1] if own else {}

    def await_arrival(self, *services):
        def arrived():
            period = self.records("plans")[-1]["period"]
            found = [self.allocation(service) for service in services]
            return (
                all(each.get("period") == period and not each.get("moving") for each in found)
                and found
            )

        return wait_for(arrived, f"{services} to arrive")

    def replan(self):
        """Ask for a plan, and return its record."""
        before = len(self.records("plans"))
        self.send("control", kind="replan")
        return wait_for(lambda: self.records("plans")[before:], "a plan")[-1]

    def pods(self):
        return self.kube.items(f"{self.core}/pods?labelSelector=edgefare/owner%3D{self.name}")

    def owned(self):
        found = self.kube.items(f"{self.deployments}?labelSelector=edgefare/owner%3D{self.name}")
        notes = ((each["metadata"]["annotations"], each) for each in found)
        return {(note["edgefare/service"], note["edgefare/node"]): each for note, each in notes}

    def running(self):
        """Each pod's service, the node that the scheduler gave it, and its request."""
        return sorted(
            ((pod["metadata"]["labels"]["app"], pod["spec"].get("nodeName", "")), _request(pod))
            for pod in self.pods()
        )

    def nodes_in_use(self):
        return {node for (_, node), _ in self.running()}

    def await_placement(self, sizes):
        def placed():
            ready = all(pod["status"]["phase"] == "Running" for pod in self.pods())
            running = self.running()
            if not ready or [pair for pair, _ in running] != sorted(sizes):
                return False
            return all(
                abs(size - sizes[pair]) <= RESIZE_BAND * sizes[pair] for pair, size in running
            )

        try:
            wait_for(placed, "the pods", pause=0.2)
        except AssertionError:
            assert self.running() == sorted(sizes.items())
            raise

    def events(self, reason):
        return [
            e["message"] for e in self.kube.items(f"{self.core}/events") if e["reason"] == reason
        ]


def _request(pod):
    requests = (
        container["resources"].get("requests", {}).get("cpu", 0)
        for container in pod["spec"]["containers"]
    )
    return int(sum(map(parse_quantity, requests)) * 1000)
