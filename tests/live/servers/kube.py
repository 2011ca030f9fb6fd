"""A real control plane: etcd, the API server, the scheduler and the controller manager."""

import json
import secrets
from pathlib import Path

import urllib3

from tests.live.servers.kubelet import Kubelet
from tests.live.servers.processes import Process, built, free_port, self_signed

CONTROLLERS = (
    "deployment,replicaset,daemonset,resourcequota,garbagecollector,serviceaccount,namespace,"
    "disruption"
)


class Refused(Exception):
    def __init__(self, response):
        super().__init__(response.data.decode())
        self.status = response.status


class Kube:
    def __init__(self, folder):
        self._folder, self._token = folder, secrets.token_hex(16)
        self.certificate, key = self_signed(folder, "kubernetes")
        self._pool = urllib3.PoolManager(ca_certs=self.certificate, retries=False, maxsize=4)
        port, etcd, peer = free_port(), *(f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self.url = f"https://127.0.0.1:{port}"
        self.kubeconfig = self.kubeconfig_for(self._token, "admin")
        (folder / "tokens.csv").write_text(f"{self._token},admin,1,system:masters\n")
        self._processes = []
        self.kubelet = Kubelet(self)
        try:
            self._start_store(etcd, peer)
            self.api_server = self._start_api_server(etcd, port, key)
            self.await_ready()
            self._start_controllers()
            self.kubelet.start()
        except BaseException:
            self.close()
            raise

    def await_ready(self):
        self.api_server.wait_for(lambda: self.request("GET", "/readyz").status == 200, "/readyz")

    def close(self):
        self.kubelet.stopping.set()
        for process in reversed(self._processes):
            process.stop()

    def kubeconfig_for(self, token, name):
        cluster = {"server": self.url, "certificate-authority": str(self.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
        }
        path = self._folder / f"{name}.kubeconfig"
        path.write_text(json.dumps(config))
        path.chmod(0o600)
        return path

    def request(self, method, path, body=None, token=None, **options):
        kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {token or self._token}", "Content-Type": kind}
        data = None if body is None else json.dumps(body)
        try:
            return self._pool.request(
                method, self.url + path, body=data, headers=headers, timeout=60, **options
            )
        except urllib3.exceptions.HTTPError as error:
            raise ConnectionError(str(error)) from None

    def call(self, method, path, body=None, token=None):
        response = self.request(method, path, body, token)
        if response.status >= 300:
            raise Refused(response)
        return json.loads(response.data)

    def items(self, path):
        return self.call("GET", path)["items"]

    def add_node(self, name, vcpu, labels=None, taints=(), room=None):
        room = {"cpu": f"{int(vcpu * 1000)}m", "memory": "1Ti", "pods": "1000", **(room or {})}
        status = {"allocatable": room, "capacity": room, "conditions": _ready(True)}
        labels = {"kubernetes.io/os": "linux", "kubernetes.io/hostname": name, **(labels or {})}
        node = {"metadata": {"name": name, "labels": labels}, "spec": {"taints": list(taints)}}
        self.call("POST", "/api/v1/nodes", node | {"status": status})

    def set_ready(self, node, ready):
        self.call(
            "PATCH", f"/api/v1/nodes/{node}/status", {"status": {"conditions": _ready(ready)}}
        )

    def process_ids(self):
        return {Path(each.command[0]).name: each.child.pid for each in self._processes}

    def _start(self, name, **flags):
        words = [f"--{flag.replace('_', '-')}={value}" for flag, value in flags.items()]
        self._processes.append(
            Process([built(f"bin/{name}"), *words], self._folder / f"{name}.log")
        )
        return self._processes[-1]

    def _start_store(self, clients, peers):
        self._start(
            "etcd",
            data_dir=self._folder / "etcd",
            listen_client_urls=clients,
            advertise_client_urls=clients,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
            unsafe_no_fsync="true",
        )

    def _start_api_server(self, etcd, port, key):
        return self._start(
            "kube-apiserver",
            etcd_servers=etcd,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=port,
            endpoint_reconciler_type="none",
            tls_cert_file=self.certificate,
            tls_private_key_file=key,
            token_auth_file=self._folder / "tokens.csv",
            authorization_mode="RBAC",
            service_account_issuer=self.url,
            service_account_key_file=key,
            service_account_signing_key_file=key,
            service_cluster_ip_range="10.96.0.0/16",
            # Only the node controller would lift the taint, and it needs real kubelets.
            disable_admission_plugins="TaintNodesByCondition",
        )

    def _start_controllers(self):
        common = {"kubeconfig": self.kubeconfig, "secure_port": 0, "leader_elect": "false"}
        common |= {"kube_api_qps": 500, "kube_api_burst": 500}
        self._start("kube-scheduler", **common)
        self._start("kube-controller-manager", controllers=CONTROLLERS, **common)


def _ready(ready):
    return [{"type": "Ready", "status": str(ready)}]
