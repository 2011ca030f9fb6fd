"""Bills from measured use, on real Kafka and Prometheus, with tenants that misreport."""

import csv
import signal
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import msgspec
import pytest

from edgefare.cli.billing import close_month
from edgefare.client import Client, Usage
from edgefare.daemon.ledger.invoices import Month
from edgefare.daemon.ledger.statements import statements
from edgefare.daemon.settings import Settings
from tests.daemon.billing import measured_sum, seconds
from tests.daemon.markets import small_market
from tests.live.focus import broken_rules
from tests.live.keeper import Keeper
from tests.live.servers.processes import built, own_environment, wait_for
from tests.live.servers.prometheus import Prometheus
from tests.live.site import Replica, variables

# What each tenant declares, if anything, and the vCPU that its pod really uses.
TENANTS = {"under": (4, 5.0), "over": (10, 1.0), "silent": (None, 3.0)}
WINDOW = "4s"


class Cadvisor(ThreadingHTTPServer):
    """Serves CPU counters for the site's pods, with the labels that a kubelet gives them."""

    def __init__(self, site):
        super().__init__(("127.0.0.1", 0), _Counters)
        self.site, self.started, self.restarts = site, {}, False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def restart_containers(self):
        """Their counters begin again at zero, just after the next scrape."""
        self.restarts = True

    def text(self):
        now, lines = time.time(), []
        for pod in self.site.pods():
            name, service = pod["metadata"]["name"], pod["metadata"]["labels"]["app"]
            used = (now - self.started.setdefault(name, now)) * TENANTS[service][1]
            for namespace, container in [
                (self.site.name, "app"),
                (self.site.name, ""),
                ("x", "app"),
            ]:
                labels = f'namespace="{namespace}",pod="{name}",container="{container}"'
                lines.append(
                    f"container_cpu_usage_seconds_total{{{labels}}} {used} {int(now * 1000)}\n"
                )
        if self.restarts:
            self.started, self.restarts = dict.fromkeys(self.started, now), False
        return "".join(lines).encode()


class _Counters(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.text())

    def log_message(self, *_):
        pass


def span_flags(start, end):
    return "--from", datetime.fromtimestamp(start, UTC), "--to", datetime.fromtimestamp(end, UTC)


def an_invoice(site, start, end):
    """For the test's span in place of a month. Returns its FOCUS file."""
    span = span_flags(start, end)[1::2]
    month = Month(1, "2027-01", "Europe/Berlin", "USD", *span, first_number=1)
    usage = (msgspec.convert(record, Usage) for record in site.records("usage"))
    close_month(site.folder, month, statements(usage, *span, by_period=False)[0])
    files = site.folder / "invoices/2027-01" / f"{site.name}-000001"
    with Client(site.broker.address, topic_prefix=site.name, provider="over-co") as client:
        assert client.check_invoice(files.with_suffix(".json")).agrees
    return files.with_suffix(".csv")


def test_tenants_that_misreport_are_billed_what_they_used(bare_site):
    site, market = bare_site, small_market(bare_site.prefix) | {"quotas": True}
    terms = {"demand": {"coast": 4}, "delay_penalty": 0.001, "size_gb": 1}
    market["services"] = [{"name": name, "provider": f"{name}-co", **terms} for name in TENANTS]
    site.open_market(market)
    kubelet = Cadvisor(site)
    site.resources.callback(kubelet.shutdown)
    prometheus = Prometheus(site.folder, [f"127.0.0.1:{kubelet.server_port}"])
    site.resources.callback(prometheus.close)
    site.settings |= {
        "billing": True,
        "bill_from": "measured",
        "meter_seconds": 2,
        "stale_after_seconds": 5,
        "late_usage_seconds": 6,
        "max_stale_share": 1,
        "lease_seconds": 3,
        "prometheus_url": f"http://{prometheus.address}",
        "prometheus_interval_seconds": 1,
    }
    daemon = site.lead()
    # The default query, with a window that suits a test.
    daemon.wait_for(lambda: daemon.metric("edgefare_use_query_up"), "the default query to match")
    query = site.command("doctor").stdout
    assert "query of use" in query and "tenants can write" not in query
    daemon.stop(signal.SIGTERM)
    site.settings["measured_use_query"] = Settings.isolated(**site.settings).use_query.replace(
        "2m", WINDOW
    )
    daemon = site.lead()
    for name, (declared, _) in TENANTS.items():
        if declared:
            site.send(
                f"provider.{name}-co", name, service=name, access_point="coast", vcpu=declared
            )
    site.replan()
    for name, (_, used) in TENANTS.items():
        daemon.await_metric(
            "edgefare_service_measured_vcpu", pytest.approx(used, rel=0.02), service=name
        )
    assert daemon.metric("edgefare_service_declared_vcpu", service="over") == pytest.approx(10)

    start = int(time.time()) // 2 * 2 + 2
    time.sleep(6)
    daemon.stop()
    time.sleep(10)
    kubelet.restart_containers()
    time.sleep(15)
    daemon = site.lead()
    time.sleep(4)
    end = int(time.time()) // 2 * 2
    site.command("control", "drain", site.west)
    wait_for(lambda: site.nodes_in_use() == {site.north}, "the move")

    def usage(name):
        return [
            r
            for r in site.records("usage")
            if r["service"] == name and start <= seconds(r["start"]) < end
        ]

    def provisional(name):
        charges = (charge for record in usage(name) for charge in record["charges"])
        return [float(c["vcpu_hours"]) for c in charges if c.get("basis") == "provisional"]

    wait_for(
        lambda: all(provisional(n) and abs(sum(provisional(n))) < 1e-7 for n in TENANTS),
        "corrections",
    )
    wait_for(
        lambda: site.north in {r["node"] for r in site.records("measured-use.over-co")},
        "the new pod",
    )
    time.sleep(4)
    daemon.stop(signal.SIGTERM)

    for name, (_, used) in TENANTS.items():
        told = site.records(f"allocations.{name}-co")
        billed = sum(
            float(charge["amount"]) for record in usage(name) for charge in record["charges"]
        )
        true_use = [
            {
                "service": name,
                "node": site.west,
                "vcpu": used,
                "time": datetime.fromtimestamp(start, UTC).isoformat(),
            }
        ]
        expected = measured_sum(name, true_use, told, start, end, 2, floor=0.5, hold=3600)
        print(f"{name}: billed {billed:.7f}, used {expected:.7f}")
        assert billed == pytest.approx(expected, rel=0.01)
        measured = site.records("measured-use")
        assert billed == pytest.approx(
            measured_sum(name, measured, told, start, end, 2, 0.5, hold=5), rel=0.01
        )
        with Client(site.broker.address, topic_prefix=site.name, provider=f"{name}-co") as client:
            assert client.check_bill(name, *span_flags(start, end)[1::2]).agrees
            assert {use.service for use in client.measured_use(name)} == {name}
        assert {record["service"] for record in site.records(f"measured-use.{name}-co")} == {name}

    file = site.folder / "bills.csv"
    text = site.command("bills", *span_flags(start, time.time()), "--focus", file).stdout
    assert "floor" in text and "floor" in {row["x_Basis"] for row in csv.DictReader(file.open())}
    assert not broken_rules(file)
    assert not broken_rules(an_invoice(site, start, end))
    Keeper(site).trim("usage", 3 * len(site.records("usage")) // 4)
    assert "are lost" in site.command("bills", *span_flags(start - 60, end), status=1).stderr


OLD_CHECK = """
import sys
from datetime import datetime
from edgefare.client import Client
check = Client().check_bill("games", *map(datetime.fromisoformat, sys.argv[1:]))
print(check.agrees and check.billed > 0)
"""


def test_a_ledger_of_the_second_release_goes_on_and_its_clients_agree(site):
    site.settings |= {"billing": True, "meter_seconds": 1}
    release = {"PYTHONPATH": str(built("096f558"))}
    old = Replica(site.settings, site.folder / "old.log", **release)
    site.replicas.append(old)
    old.wait_for(lambda: old.metric("edgefare_profit"), "the old release's plan", 600)
    start = int(time.time()) + 1

    def report():
        for vcpu in (3, 0, 5, 1, 4):
            site.demand("games", "coast", vcpu)
            time.sleep(0.6)

    def with_old_code(*words):
        environment = own_environment(**variables(site.settings), **release)
        done = subprocess.run(
            [sys.executable, *map(str, words)], env=environment, capture_output=True, text=True
        )
        assert not done.returncode, done.stderr
        return done.stdout

    report()
    then = span_flags(start, int(time.time()))
    time.sleep(2.5)
    statement = with_old_code("-m", "edgefare.cli", "bills", *then)
    old.stop(signal.SIGTERM)
    new = site.lead()
    report()
    end = int(time.time())
    wait_for(lambda: seconds(site.records("usage")[-1]["end"]) > end, "the last slots")

    assert site.command("bills", *then).stdout == statement and "Total" in statement
    assert with_old_code("-c", OLD_CHECK, *span_flags(start, end)[1::2]).strip() == "True"
    assert "set `metering: time-weighted`" in new.output()
    assert site.records("usage")[-1]["rules"]["method"] == "last-reading"
