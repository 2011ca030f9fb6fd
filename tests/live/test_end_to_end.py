"""A trace through the whole stack: feed, Kafka, the daemon, the scheduler and Prometheus."""

import csv
import json
import os
import signal
from contextlib import closing
from pathlib import Path

import pytest

from edgefare.cli import demo_day
from tests.live.servers.processes import wait_for
from tests.live.servers.prometheus import Prometheus
from tests.live.site import EXAMPLE, planned_sizes


def abilene_day():
    folder = Path(os.environ["EDGEFARE_CASES"], "abilene")
    with (folder / "profits.csv").open() as file:
        profits = [float(row["profit"]) for row in csv.DictReader(file)]
    return json.loads((folder / "market.json").read_text()), folder / "demand.csv", profits


def built_in_day(site):
    """The expected profits are those of a replay, which uses no server."""
    trace = EXAMPLE / "demand.csv"
    # Without one-off costs, a period's profit does not depend on the plan before it.
    data = demo_day.demo_market().to_dict() | {"quotas": False, "forecast": None}
    data["services"] = [service | {"install_cost": 0} for service in data["services"]]
    site.market_file.write_text(json.dumps(data))
    lines = site.command("replay", site.market_file, trace, "--json").stdout.splitlines()
    return data, trace, [json.loads(line)["profit"] for line in lines]


@pytest.mark.parametrize("day", ["built-in"] + ["abilene"] * ("EDGEFARE_CASES" in os.environ))
def test_a_day_of_demand_becomes_prices_pods_and_metrics(bare_site, day):
    site = bare_site
    market, trace, profits = abilene_day() if day == "abilene" else built_in_day(site)
    site.open_market(market)
    daemon = site.lead()

    site.command("feed", trace, "--step", seconds=1800)

    plans = [record["plan"] for record in site.records("plans")]
    assert [plan["profit"] for plan in plans[1:]] == pytest.approx(profits, rel=1e-6, abs=1e-6)
    published = [{} for _ in plans]
    for record in site.records("prices"):
        if record["active"]:
            published[record["period"] - 1][record["node"]] = record["price"]
    assert published == [plan["prices"] for plan in plans]
    site.await_placement(planned_sizes(plans[-1]))
    with closing(Prometheus(site.folder, [daemon.address])) as prometheus:
        profit = wait_for(lambda: prometheus.query("edgefare_profit"), "a scrape")
        assert profit == [pytest.approx(profits[-1], rel=1e-6)]

        failed = max(planned_sizes(plans[-1]).items(), key=lambda item: item[1])[0][1]
        site.send("node-status", failed, node=failed, status="down")
        after = wait_for(lambda: site.records("plans")[len(plans) :], "a plan without it")[0]
        assert after["cause"] == "node-lost"
        moved = planned_sizes(after["plan"])
        assert moved and failed not in {node for _, node in moved}
        site.await_placement(moved)
        gone = f'edgefare_node_utilization_ratio{{node="{failed}"}}'
        wait_for(lambda: not prometheus.query(gone), "the node's series to end")
        assert prometheus.query("edgefare_profit") == [pytest.approx(after["plan"]["profit"])]

    assert daemon.stop(signal.SIGTERM) == 0
    assert json.loads(daemon.output().splitlines()[-1])["message"] == "stopped"
