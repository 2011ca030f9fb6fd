"""What providers and operators read back: the client, `prices`, `history` and the live view."""

import json
import signal
import sys

import jsonschema
import pytest

from edgefare.adapters.files import load_market
from edgefare.client import BusError, Client, best_answer
from edgefare.optimizer import InputError
from tests.daemon.markets import PROFIT, PROFIT_ON_NORTH
from tests.live.servers.processes import Process, own_environment, wait_for
from tests.live.site import EDGEFARE, EXAMPLE, ROOT, variables


def follower(site, *command):
    environment = own_environment(**variables(site.settings))
    process = Process(command, site.folder / "follower.log", env=environment)
    site.resources.callback(process.stop)
    return process


def test_a_provider_joins_reports_follows_and_checks(site):
    site.lead(cluster="none")
    with Client(site.broker.address, topic_prefix=site.name) as platform:
        prices = {price.node: price.price for price in platform.prices()}
        assert prices == {site.west: 0.04, site.east: 0.04, site.north: None}
        allocations = platform.allocations("games", follow=True)
        assert next(allocations).vcpu == {site.west: 6}

        platform.publish_demand("games", {"coast": 9})
        platform.publish_terms("video", max_delay_ms=None, budget=20)
        platform.join("maps", delay_penalty=0.001, size_gb=1)
        platform.publish_demand("maps", {"city": 2})
        record = site.replan()

        published = next(allocations)
        allocations.close()
        assert (published.period, published.vcpu) == (2, {site.west: 9})
        assert best_answer(load_market(site.market_file), published).agrees
        assert record["market"]["services"][0]["budget"] == 20
        assert record["plan"]["services"]["maps"]["vcpu"] == {site.east: 2}
        platform.leave("maps")
        assert "maps" not in site.replan()["plan"]["services"]
        with pytest.raises(InputError, match="games/coast"):
            platform.publish_demand("games", {"coast": -1})
    with pytest.raises(BusError, match="check topic_prefix"):
        next(Client(site.broker.address, topic_prefix="misspelt").prices())
    assert not site.owned()


def test_the_example_provider_runs(bare_site):
    site = bare_site
    site.lead(cluster="none", market_file=EXAMPLE / "market.yaml", period_seconds=1)
    example = follower(site, sys.executable, ROOT / "examples/provider.py", EXAMPLE / "market.yaml")
    assert example.child.wait(300) == 0, example.output()
    assert "That is our own best answer." in example.output()


def test_prices_and_history_follow_the_market(site):
    daemon = site.lead()
    prices = follower(site, *EDGEFARE, "prices", "--follow")
    prices.wait_for(lambda: f"period 1  off       {site.north}" in prices.output(), "the prices")

    site.send("node-status", node=site.west, status="down")

    prices.wait_for(lambda: f"period 2  0.04      {site.north}" in prices.output(), "new prices")
    assert prices.stop(signal.SIGINT) == 0
    assert [
        json.loads(p)["period"] for p in site.command("prices", "--json").stdout.splitlines()
    ] == [2] * 3
    rows = site.command("history").stdout.splitlines()
    assert f"{PROFIT:.4f}" in rows[1] and "node-lost" in rows[2]
    assert f"{PROFIT_ON_NORTH:.4f}" in site.command("history", 2).stdout
    assert "the same prices and placement" in site.command("history", 2, "--solve").stderr
    assert "those from 1 to 2 are" in site.command("history", 9, status=2).stderr
    wait_for(lambda: "period 2" in daemon.get("/")[1], "the live view")
    assert f"Failed: {site.west}." in daemon.get("/")[1]


def test_what_is_on_the_topics_fits_the_published_schemas(site):
    site.lead()
    site.command("control", "pin-price", site.east, 0.03)
    site.send("demand", value=b"bad")
    site.replan()
    for topic in ("control", "prices", "allocations", "plans", "dead-letters"):
        schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
        for record in wait_for(lambda topic=topic: site.records(topic), topic):
            jsonschema.validate(record, schema)
