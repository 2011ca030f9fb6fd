"""What a real Prometheus answers goes through `replay` as it came."""

import json
import subprocess
import sys
import time
import urllib.parse
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from tests.live.servers.processes import http_get, wait_for
from tests.live.servers.prometheus import Prometheus

MARKET = Path(__file__).parents[1] / "cases/files/market.yaml"
PODS = [("east", 10), ("east", 5), ("west", 20)]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """With a target for each pod, so that their scrapes are spread over the interval."""
    servers = []
    for point, vcpu in PODS:
        registry = CollectorRegistry()
        gauge = Gauge("vcpu_wanted", "vCPU", ["service", "access_point"], registry=registry)
        gauge.labels("web", point).set(vcpu)
        servers.append(start_http_server(0, "127.0.0.1", registry)[0])
    targets = [f"127.0.0.1:{server.server_port}" for server in servers]
    with closing(Prometheus(tmp_path_factory.mktemp("prometheus"), targets)) as started:
        enough = "count(count_over_time(vcpu_wanted[1m]) >= 8)"
        wait_for(lambda: started.query(enough) == [len(PODS)], "eight scrapes of each pod")
        yield started
    for server in servers:
        server.shutdown()


def replayed(prometheus, endpoint, query, *options):
    address = f"http://{prometheus.address}/api/v1/{endpoint}?{urllib.parse.urlencode(query)}"
    command = [sys.executable, "-m", "edgefare.cli", "replay", MARKET, "-", "--json", *options]
    return subprocess.run(command, input=http_get(address)[1], capture_output=True, text=True)


def routes(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line)["services"]["web"]["routing"] for line in done.stdout.splitlines()]


def test_a_range_query_is_replayed_unedited(prometheus):
    span = {"start": time.time() - 5, "end": time.time() - 1, "step": "1s"}
    summed = span | {"query": "sum by (service, access_point) (vcpu_wanted)"}
    expected = [{"east": {"n1": 15}, "west": {"n1": 20}}] * 5
    assert routes(replayed(prometheus, "query_range", summed)) == expected

    by_pod = span | {"query": "vcpu_wanted"}
    assert "state --sum" in replayed(prometheus, "query_range", by_pod).stderr
    assert routes(replayed(prometheus, "query_range", by_pod, "--sum")) == expected


def test_raw_scrapes_are_grouped_by_their_interval(prometheus):
    query = {"query": "vcpu_wanted[6s]", "time": time.time() - 1}
    found = routes(replayed(prometheus, "query", query, "--sum"))
    # The window may cut the first and the last round of scrapes in two.
    assert len(found) in (6, 7)
    assert found[1:-1] == [{"east": {"n1": 15}, "west": {"n1": 20}}] * (len(found) - 2)
