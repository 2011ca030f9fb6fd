"""Real Traefik as the gateways, and small servers that stand behind the pods and the cloud."""

import http.client
import os
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import yaml

from tests.live.servers.processes import Process, built, free_port, wait_for

API = "/apis/gateway.networking.k8s.io/v1"
CRDS = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"


def install_gateway_api(kube):
    if kube.request("GET", f"{API}/httproutes").status != 200:
        for file in sorted(built("gateway-crds").glob("*.yaml")):
            for thing in yaml.load_all(file.read_text(), yaml.CSafeLoader):
                if thing and thing["kind"] == "CustomResourceDefinition":
                    kube.call("POST", CRDS, thing)
    for kind in ("gatewayclasses", "gateways", "httproutes"):
        wait_for(lambda kind=kind: kube.request("GET", f"{API}/{kind}").status == 200, kind)


class Backend(ThreadingHTTPServer):
    """Answers every request with its own name."""

    def __init__(self, name):
        super().__init__(("127.0.0.1", 0), _Answer)
        self.name = name
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.name.encode())

    def log_message(self, *_):
        pass


class Edge:
    """The gateways of one site. It also does what the EndpointSlice controller would."""

    def __init__(self, site, points, services):
        install_gateway_api(site.kube)
        self._site, self.ports = site, {point: free_port() for point in points}
        self.routes = f"{API}/namespaces/{site.name}/httproutes"
        self._slices = f"/apis/discovery.k8s.io/v1/namespaces/{site.name}/endpointslices"
        self._backends, self._closing = {}, threading.Event()
        self.dead_nodes, self.metrics = set(), f"127.0.0.1:{free_port()}"
        controller = {"controllerName": "traefik.io/gateway-controller"}
        site.create(
            f"{API}/gatewayclasses",
            {"metadata": {"name": site.name}, "spec": controller} | _kind("GatewayClass"),
        )
        for point, port in self.ports.items():
            listener = {"name": "http", "protocol": "HTTP", "port": port}
            gateway = {
                "metadata": {"name": point, "labels": {"edgefare/access-point": point}},
                "spec": {"gatewayClassName": site.name, "listeners": [listener]},
            }
            site.create(f"{API}/namespaces/{site.name}/gateways", gateway | _kind("Gateway"))
        cloud = {"metadata": {"name": "cloud"}, "spec": {"ports": [{"name": "http", "port": 80}]}}
        site.create(f"{site.core}/services", cloud)
        self._serve("cloud", "cloud")
        for service in services:
            self.add_template(service)
        self._traefik = self._start_traefik()
        self._tending = threading.Thread(target=self._tend, daemon=True)
        self._tending.start()

    def add_template(self, service, cloud="cloud"):
        rule = {"backendRefs": [{"name": cloud, "port": 80}]}
        template = {
            "metadata": {"name": service, "labels": {"edgefare/service": service}},
            "spec": {"hostnames": [f"{service}.test"], "rules": [rule]},
        }
        self._site.create(self.routes, template | _kind("HTTPRoute"))

    def owned(self):
        found = self._site.kube.items(f"{self.routes}?labelSelector=edgefare/owner")
        notes = ((each["metadata"]["annotations"], each) for each in found)
        return {(n["edgefare/service"], n["edgefare/access-point"]): each for n, each in notes}

    def ask(self, service, point):
        """The node that has answered, "cloud", or None for a failure."""
        link = http.client.HTTPConnection("127.0.0.1", self.ports[point], timeout=10)
        with closing(link), suppress(OSError):
            link.request("GET", "/", headers={"Host": f"{service}.test"})
            response = link.getresponse()
            return response.read().decode() if response.status == 200 else None
        return None

    def close(self):
        self._closing.set()
        self._tending.join()
        self._traefik.stop()
        for backend in self._backends.values():
            backend.close()

    def _start_traefik(self):
        site = self._site
        flags = [f"--entrypoints.{p}.address=127.0.0.1:{port}" for p, port in self.ports.items()]
        flags += [
            f"--entrypoints.traefik.address={self.metrics}",
            "--metrics.prometheus.addRoutersLabels=true",
            f"--providers.kubernetesgateway.namespaces={site.name}",
            "--global.checknewversion=false",
            "--global.sendanonymoususage=false",
        ]
        environment = {"PATH": os.environ["PATH"], "KUBECONFIG": str(site.kube.kubeconfig)}
        return Process(
            [built("traefik/bin/traefik"), *flags], site.folder / "traefik.log", env=environment
        )

    def _serve(self, service, node):
        backend = self._backends[service] = Backend(node)
        # Only a slice of host names may point at loopback.
        endpoints = {
            "metadata": {"name": service, "labels": {"kubernetes.io/service-name": service}},
            "addressType": "FQDN",
            "endpoints": [{"addresses": ["127.0.0.1"], "conditions": {"ready": True}}],
            "ports": [{"name": "http", "port": backend.server_port}],
        }
        self._site.kube.call("POST", self._slices, endpoints)

    def _tend(self):
        """A server runs for as long as its Service selects a Ready pod on a living node."""
        site = self._site
        while not self._closing.wait(0.1):
            pods = [pod for pod in site.pods() if pod["status"]["phase"] == "Running"]
            serving = {
                service["metadata"]["name"]: pod["spec"]["nodeName"]
                for service in site.kube.items(f"{site.core}/services?labelSelector=edgefare/owner")
                for pod in pods
                if service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
                if pod["spec"]["nodeName"] not in self.dead_nodes
            }
            for name in serving.keys() - self._backends.keys():
                self._serve(name, serving[name])
            for name in self._backends.keys() - serving.keys() - {"cloud"}:
                self._backends.pop(name).close()
                site.kube.request("DELETE", f"{self._slices}/{name}")


class Load:
    """Requests at a steady rate for each service and access point."""

    def __init__(self, edge, places, rate):
        self.answers = {place: [] for place in places}
        """When each request was sent, and who answered."""
        self._closing = threading.Event()
        self._senders = [threading.Thread(target=self._send, args=(edge, p, rate)) for p in places]
        for sender in self._senders:
            sender.start()

    def since(self, place, moment):
        return [who for sent, who in self.answers[place] if sent >= moment]

    def failures(self, moment):
        return [t for own in self.answers.values() for t, who in own if t >= moment and not who]

    def close(self):
        self._closing.set()
        for sender in self._senders:
            sender.join()

    def _send(self, edge, place, rate):
        due = time.monotonic()
        while not self._closing.wait(max(due - time.monotonic(), 0)):
            self.answers[place].append((time.monotonic(), edge.ask(*place)))
            due += 1 / rate


def _kind(name):
    return {"apiVersion": API.removeprefix("/apis/"), "kind": name}
