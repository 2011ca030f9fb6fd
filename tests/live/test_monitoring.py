"""The dashboards' queries and the alerts, on the real Prometheus."""

import json
import os
import signal
import subprocess
from contextlib import closing

import pytest
import yaml

from tests.live.servers.processes import built, wait_for
from tests.live.servers.prometheus import Prometheus
from tests.live.site import ROOT

RULES = ROOT / "deploy/alerts.yaml"
ALERTS = {rule["alert"]: rule for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
HEALTHY = {
    'leader{instance="a"}': "1x60",
    'leader{instance="b"}': "0x60",
    "last_plan_timestamp_seconds{}": "0+60x60",
    "period_seconds{}": "300x60",
    'held{reason="paused"}': "0x60",
    'held{reason="mass-failure"}': "0x60",
    'held{reason="stale-input"}': "0x60",
    "solver_failures_total{}": "3x60",
    "stale_demand_ratio{}": "0.05x60",
    'service_waived{service="video"}': "0x55 1x5",
    "gap_ratio{}": "0.1x60",
    "placements_pending{}": "0x55 4x5",
    "placements_backed_off{}": "0x60",
    "services_without_template{}": "0x60",
    'events_rejected_total{topic="demand",reason="invalid"}': "7x60",
    "market_file_faulty{}": "0x60",
    "pins_ignored{}": "0x60",
    'service_backed_off{service="video"}': "0x60",
    'service_limit_lost_points{service="video"}': "0x60",
    'set_aside{party="video"}': "0x60",
    'topic_up{topic="demand"}': "1x60",
    'input_gaps_total{topic="demand"}': "2x60",
    'demand_query_up{service="video"}': "1x60",
    'route_failed{service="video"}': "0x60",
    "route_drain_timeouts_total{}": "1x60",
    'service_readings_lacking{service="video"}': "0x55 1x5",
    'service_declared_vcpu{service="video"}': "10x60",
    'service_measured_vcpu{service="video"}': "9x60",
    'placement_above_quota_vcpu{service="video",node="west"}': "0.2x55 3x5",
    'reservation_lapsed{service="video",node="west"}': "0x58 1x2",
    'service_survives{service="video"}': "1x55 0x5",
    'contract_end_timestamp_seconds{service="video"}': f"{31 * 86400}x60",
}
# An hour in which just one thing is wrong, the alert for it, and that alert's own labels.
TROUBLES = [
    ({}, None, {}),
    ({"last_plan_timestamp_seconds{}": "0x60", 'held{reason="paused"}': "1x60"}, None, {}),
    ({'leader{instance="a"}': "1x50 0x10"}, "NoLeader", {}),
    ({'leader{instance="a"}': "_x60", 'leader{instance="b"}': "_x60"}, "NoLeader", {"market": ""}),
    ({"last_plan_timestamp_seconds{}": "0x60"}, "NoRecentPlan", {}),
    ({'held{reason="mass-failure"}': "0x58 1x2"}, "MassFailure", {}),
    ({"solver_failures_total{}": "3x55 4x5"}, "SolverFailing", {}),
    ({"stale_demand_ratio{}": "0.3x60"}, "StaleInput", {}),
    ({'held{reason="stale-input"}': "1x60"}, "StaleInput", {}),
    ({'service_waived{service="video"}': "1x60"}, "ServiceWaived", {"service": "video"}),
    ({"gap_ratio{}": "0.3x60"}, "LargeGap", {}),
    ({"placements_pending{}": "1x60"}, "PlacementNotConverging", {}),
    ({"placements_backed_off{}": "1x60"}, "PlacementNotConverging", {}),
    ({"services_without_template{}": "1x60"}, "PlacementNotConverging", {}),
    (
        {'events_rejected_total{topic="demand",reason="invalid"}': "7x55 8x5"},
        "DeadLetters",
        {"topic": "demand", "reason": "invalid"},
    ),
    ({"market_file_faulty{}": "1x60"}, "MarketFileFaulty", {}),
    ({"pins_ignored{}": "1x60"}, "PinsIgnored", {}),
    ({'service_backed_off{service="video"}': "1x60"}, "ServiceBackedOff", {"service": "video"}),
    (
        {'service_limit_lost_points{service="video"}': "2x60"},
        "DelayLimitLost",
        {"service": "video"},
    ),
    ({'set_aside{party="video"}': "1x60"}, "SetAside", {"party": "video"}),
    ({'topic_up{topic="demand"}': "1x50 0x10"}, "TopicDown", {"topic": "demand"}),
    ({'input_gaps_total{topic="demand"}': "2x55 3x5"}, "EventsLost", {"topic": "demand"}),
    ({'demand_query_up{service="video"}': "1x50 0x10"}, "QueryFailing", {"service": "video"}),
    ({'route_failed{service="video"}': "1x60"}, "RouteFailed", {"service": "video"}),
    ({"route_drain_timeouts_total{}": "1x55 2x5"}, "DrainTimedOut", {}),
    (
        {'service_readings_lacking{service="video"}': "1x60"},
        "ReadingsLacking",
        {"service": "video"},
    ),
    ({'service_measured_vcpu{service="video"}': "14x60"}, "UseAboveDemand", {"service": "video"}),
    ({'service_measured_vcpu{service="video"}': "7x60"}, "UseBelowDemand", {"service": "video"}),
    (
        {'placement_above_quota_vcpu{service="video",node="west"}': "3x60"},
        "UseAboveQuota",
        {"service": "video", "node": "west"},
    ),
    (
        {'reservation_lapsed{service="video",node="west"}': "1x60"},
        "ReservationLapsed",
        {"service": "video", "node": "west"},
    ),
    ({'service_survives{service="video"}': "0x60"}, "SurvivalLost", {"service": "video"}),
    (
        {'contract_end_timestamp_seconds{service="video"}': f"{29 * 86400}x60"},
        "ContractEnding",
        {"service": "video"},
    ),
]


def promtool_case(changed, firing, labels):
    def expected(name):
        if name != f"Edgefare{firing}":
            return []
        every = {"market": "north"} | ALERTS[name]["labels"] | labels
        shown = {label: value for label, value in every.items() if value}
        return [{"exp_labels": shown, "exp_annotations": ALERTS[name]["annotations"]}]

    series = [
        {"series": "edgefare_" + name.replace("{", '{market="north",'), "values": values}
        for name, values in (HEALTHY | changed).items()
    ]
    checks = [{"eval_time": "1h", "alertname": a, "exp_alerts": expected(a)} for a in ALERTS]
    return {"interval": "1m", "input_series": series, "alert_rule_test": checks}


def test_promtool_shows_each_alert_firing_and_quiet(tmp_path):
    assert {f"Edgefare{name}" for _, name, _ in TROUBLES if name} == ALERTS.keys()
    cases = {"rule_files": [str(RULES)], "tests": [promtool_case(*each) for each in TROUBLES]}
    (tmp_path / "cases.json").write_text(json.dumps(cases))
    command = [built("bin/promtool"), "test", "rules", tmp_path / "cases.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "SUCCESS" in done.stdout, done.stdout + done.stderr


@pytest.fixture
def watched(site):
    leader, standby = site.lead(billing=True), site.start()
    for service in json.loads(site.market_file.read_text())["services"]:
        for point, vcpu in service["demand"].items():
            site.demand(service["name"], point, vcpu)  # or there is nothing to bill from
    site.replan()  # so that a period has finished
    site.send("measured-use", service="games", node=site.west, vcpu=6)
    leader.await_metric("edgefare_service_measured_vcpu", 6)
    standby.wait_for(lambda: standby.get("/readyz")[0] == 200, "the standby")
    with closing(Prometheus(site.folder, [leader.address, standby.address], [RULES])) as prometheus:
        wait_for(lambda: prometheus.query("count(count_over_time(up[1m]) > 3)") == [2], "scrapes")
        yield prometheus


def test_every_dashboard_query_returns_data(site, watched):
    boards = [json.loads(path.read_text()) for path in (ROOT / "deploy/dashboards").glob("*.json")]
    queries = [t["expr"] for board in boards for p in board["panels"] for t in p["targets"]]
    assert len(boards) == 2 and len(queries) > 30
    filled = (q.replace("$market", site.name).replace("$__rate_interval", "1m") for q in queries)
    assert [query for query in filled if not watched.query(query)] == []
    assert watched.query("sum(edgefare_profit)") == [pytest.approx(0.92)]
    linted = subprocess.run(
        [built("bin/promtool"), "check", "metrics"],
        input=site.replicas[0].get("/metrics")[1],
        capture_output=True,
        text=True,
    )
    assert linted.returncode == 0, linted.stdout + linted.stderr


def test_real_troubles_raise_their_alerts(site, watched):
    def raised(name):
        return watched.query(f'ALERTS{{alertname="Edgefare{name}", market="{site.name}"}}')

    names = ["SolverFailing", "DeadLetters", "MarketFileFaulty"]
    assert not watched.query("ALERTS{market!=''}")

    os.kill(site.replicas[0].solver(), signal.SIGKILL)
    site.send("control", kind="replan")
    site.send("demand", value=b"bad")
    site.market_file.write_text("nodes: [")

    wait_for(lambda: all(map(raised, names)), "the alerts")
