"""A tenant gets a quote, signs, loses a node with requests flowing, and gets an invoice."""

import json
import signal
import time
from contextlib import closing
from datetime import UTC, datetime

import msgspec
import pytest

from edgefare.cli.billing import close_month
from edgefare.client import Client, best_answer
from edgefare.daemon.ledger.invoices import Month
from edgefare.daemon.ledger.statements import statements
from edgefare.daemon.wire.invoice import Invoice
from edgefare.daemon.wire.usage import Usage
from tests.daemon.billing import seconds, weighted_sum
from tests.daemon.markets import small_market
from tests.live.focus import broken_rules
from tests.live.servers.gateway import Edge
from tests.live.servers.processes import wait_for
from tests.live.site import template

PLACE, DEMAND, LIMIT_MS, SAMPLE = ("games", "coast"), 6, 12, 50
# The fee is large so that a few seconds of it are whole cents.
CAP, FEE = 0.025, 360
IMAGE = template("games")["spec"]["template"]["spec"]["containers"][0]["image"]


def test_from_a_quote_through_a_contract_and_the_loss_of_a_node_to_an_invoice(bare_site):
    site, market = bare_site, small_market(bare_site.prefix) | {"quotas": True}
    market["nodes"][2]["fixed_cost"] = 0.5
    games = market["services"][1]
    games["max_delay_ms"] = LIMIT_MS
    site.open_market(market)
    edge = site.resources.enter_context(closing(Edge(site, ["coast", "city"], ["video", "games"])))
    daemon = site.lead(routing="gateway-api", route_drain_seconds=1, billing=True, meter_seconds=2)
    site.demand(*PLACE, DEMAND)
    load = edge.load([PLACE], 50)
    assert site.allocation("games")["prices"] == {site.west: 0.04}

    contract = {"max_price": CAP, "fee": FEE, "reserved": {site.west: DEMAND}}
    terms, file = {"contract": contract, "survive_node_loss": True}, site.folder / "terms.json"
    file.write_text(json.dumps({"name": "games", **terms}))
    asked = "quote", site.market_file, "--terms", file, "--tenant-only", "--jobs=1", "--json"
    quote = json.loads(site.command(*asked).stdout)["tenant"]
    games |= terms
    site.market_file.write_text(json.dumps(market))
    wait_for(lambda: site.allocation("games").get("survives"), "the standby pod")
    site.await_arrival("video", "games")
    daemon.await_metric("edgefare_placements_pending", 0)
    client = site.resources.enter_context(Client(site.broker.address, topic_prefix=site.name))
    own_market = client.catalogue().market_for(games)
    signed = next(client.allocations("games"))
    assert best_answer(own_market, signed).agrees and signed.routing["coast"].keys() == {site.west}
    assert quote["bill"]["mean"] == pytest.approx(signed.bill + FEE)
    assert quote["highest_price"] == max(signed.prices.values()) == CAP
    time.sleep(1.5)  # a pod gets weight only a second after it is Ready

    assert_it_survives(site, edge, load, signed.period)
    daemon.await_metric("edgefare_reservation_lapsed", 1, service="games", node=site.west)
    assert best_answer(own_market, next(client.allocations("games"))).agrees

    end = (time.time() // 2 + 1) * 2
    wait_for(lambda: seconds(site.records("usage")[-1]["end"]) > end, "the last slots")
    assert daemon.stop(signal.SIGTERM) == 0
    assert_the_invoice_honours_the_contract(site, client, end)


def assert_it_survives(site, edge, load, period):
    """No pod can start meanwhile, so it is the standby's that answers."""
    site.kube.kubelet.stalled.add(IMAGE)
    site.resources.callback(site.kube.kubelet.release, IMAGE)
    pods = {p["metadata"]["uid"] for p in site.pods() if p["metadata"]["labels"]["app"] == "games"}
    count, lost = len(site.records("allocations")), time.monotonic()
    edge.dead_nodes.add(site.west)
    wait_for(lambda: load.failures(lost), "the dead node to fail requests")
    reported = time.monotonic()
    site.kube.set_ready(site.west, False)
    wait_for(lambda: site.north in load.since(PLACE, reported), "the standby to answer")
    routed = next(sent for sent, who in load.answers[PLACE] if sent > lost and who == site.north)
    print(f"the standby answered {routed - reported:.1f} s after the node turned NotReady")
    wait_for(lambda: len(load.since(PLACE, routed)) >= SAMPLE, "requests")
    delays = [{site.north: 10, "cloud": 60}[who] for who in load.since(PLACE, routed)]
    # The limit is met exactly, so a sample can hold one request to the cloud too many.
    assert sum(sorted(delays)[:-1]) / (len(delays) - 1) <= LIMIT_MS

    since = [each for each in site.records("allocations")[count:] if each["service"] == "games"]
    assert (since[0]["period"], list(since[0]["vcpu"])) == (period, [site.north])
    assert not any(each["waived"] for each in since)
    after = {p["metadata"]["uid"] for p in site.pods() if p["metadata"]["labels"]["app"] == "games"}
    assert after <= pods


def assert_the_invoice_honours_the_contract(site, client, end):
    """It is for the test's span, in place of a month."""
    usage = [msgspec.convert(record, Usage) for record in site.records("usage")]
    span = usage[0].start, datetime.fromtimestamp(end, UTC)
    month = Month(1, "2027-01", "UTC", "USD", *span, first_number=1)
    close_month(site.folder, month, statements(usage, *span, by_period=False)[0])
    files = site.folder / "invoices/2027-01" / f"{site.name}-000001"
    invoice = msgspec.json.decode(files.with_suffix(".json").read_bytes(), type=Invoice)
    told = [each for each in site.records("allocations") if "contract" in each]
    assert {price for each in told for price in each["prices"].values()} == {CAP}
    hours = float(end - seconds(told[0]["published"])) / 3600
    [fee] = [line for line in invoice.lines if line.basis == "fee"]
    assert float(fee.amount) == pytest.approx(FEE * hours, abs=0.0051)
    use = [line for line in invoice.lines if line is not fee]
    assert {line.node for line in use if float(line.price) == CAP} == {site.west, site.north}
    records = site.records("demand"), site.records("allocations")
    due = weighted_sum("games", *records, int(span[0].timestamp()), int(end), 2)
    assert float(sum(line.vcpu_hours * line.price for line in use)) == pytest.approx(due, rel=1e-4)
    assert client.check_bill("games", *span).agrees
    assert client.check_invoice(files.with_suffix(".json")).agrees
    assert not broken_rules(files.with_suffix(".csv"))
