"""Two days of demand through the whole stack, with quotas, a forecast and a restart."""

import csv
import json
import os
import signal
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import groupby
from pathlib import Path

import pytest

from edgefare.cli import demo_day
from edgefare.optimizer import Market, Plan
from edgefare.optimizer.analysis.outcome import outcome
from tests.live.servers.processes import wait_for
from tests.live.servers.prometheus import Prometheus
from tests.live.site import planned_sizes

COLUMNS = ["time", "service", "access_point", "vcpu"]


def abilene_days():
    folder = Path(os.environ["EDGEFARE_CASES"], "weeks/abilene")
    market = json.loads((folder / "market.json").read_text())
    with (folder / "demand.csv").open() as file:
        times = [list(rows) for _, rows in groupby(list(csv.reader(file))[1:], lambda row: row[0])]
    return market | {"quotas": True, "forecast": {"risk": 0.01}}, times[:576], 300


def built_in_days():
    market, start = demo_day.demo_market(), datetime(2026, 6, 1, tzinfo=UTC)
    times = [start + timedelta(hours=n) for n in range(48)]
    rows = [
        [[t.isoformat(), *place, vcpu] for place, vcpu in demo_day.demand_at(market, t).items()]
        for t in times
    ]
    return market.to_dict(), rows, 3600


@pytest.mark.parametrize(
    "days", [built_in_days] + [abilene_days] * ("EDGEFARE_CASES" in os.environ)
)
def test_two_days_are_planned_ahead_placed_by_quota_and_accounted_for(bare_site, days):
    site, (market, times, period) = bare_site, days()
    site.open_market(market)
    settings = {"period_seconds": period, "stale_after_seconds": 1e7}
    for half in (times[: len(times) // 2], times[len(times) // 2 :]):
        with (site.folder / "trace.csv").open("w", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *(row for rows in half for row in rows)])
        if site.replicas:
            assert site.replicas[-1].stop(signal.SIGTERM) == 0
        daemon = site.lead(**settings)
        site.command("feed", site.folder / "trace.csv", "--step", "--keep-times", seconds=1800)

    records = site.records("plans")
    assert [record["period"] for record in records] == list(range(1, len(times) + 2))
    site.await_placement(planned_sizes(records[-1]["plan"]))
    outcomes = []
    for record, rows in zip(records, times, strict=False):
        demand = {}
        for _, service, point, vcpu in rows:
            demand.setdefault(service, {})[point] = float(vcpu)
        outcomes.append(
            outcome(Market.from_dict(record["market"]), Plan.from_dict(record["plan"]), demand)
        )
    missed = sum(bool(each.missed) for each in outcomes[len(times) // 2 :])
    assert not any(each.overload_vcpu for each in outcomes) and missed <= len(times) / 100 + 1
    # The daemon that took over has the first day's errors: without them, scenarios are all alike.
    scenarios = records[len(times) // 2 + 1]["outlook"]["scenarios"]
    assert scenarios[0] != scenarios[-1]
    again = json.loads(site.command("history", len(records), "--solve", "--json").stdout)
    assert again["services"] == records[-1]["plan"]["services"]

    with closing(Prometheus(site.folder, [daemon.address])) as prometheus:
        realised = wait_for(lambda: prometheus.query("edgefare_realised_profit"), "a scrape")
        assert realised == [pytest.approx(outcomes[-1].earned)]
        assert all(
            0 < error < 0.3 for error in prometheus.query("edgefare_service_forecast_error_ratio")
        )
    earned = sum(each.earned for each in outcomes) / len(outcomes)
    print(f"earned {earned:.4f} an hour; {missed} periods missed on the second day")
