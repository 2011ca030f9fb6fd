import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from edgefare.adapters.prometheus.exporter import Exporter
from tests.daemon.markets import PROFIT, small_market
from tests.daemon.rig import Rig


def scrape(rig):
    text = Exporter(rig.status, "north", 300).text().decode()
    return {
        (
            s.name.removeprefix("edgefare_"),
            *(v for k, v in s.labels.items() if k != "market"),
        ): s.value
        for family in text_string_to_metric_families(text)
        for s in family.samples
    }


def test_the_figures_are_the_plans():
    rig = Rig()
    assert ("profit",) not in scrape(rig)
    rig.step()
    expected = {
        ("profit",): PROFIT,
        ("revenue",): 1.12,
        ("cost", "fixed"): 0.2,
        ("node_price", "west"): 0.04,
        ("node_utilization_ratio", "west"): 0.5,
        ("node_active", "north"): 0,
        ("service_edge_share_ratio", "video"): 1,
        ("service_delay_seconds", "video"): 0.002,
        ("service_delay_limit_seconds", "video"): 0.061,
        ("placement_vcpu", "east", "video"): 12,
        ("periods_total", "schedule"): 1,
    }
    assert {key: scrape(rig)[key] for key in expected} == pytest.approx(expected)


def test_what_leaves_the_market_leaves_the_metrics():
    rig = Rig()
    rig.step()
    rig.send("provider-prices", kind="service-leave", service="games")
    rig.send("node-status", node="west", status="down")
    rig.step()
    left = [key for key in scrape(rig) if {"games", "west"} & set(key)]
    assert left == [("node_usable", "west"), ("node_drained", "west")]


def test_a_name_stays_text():
    name = 'a"} 1\n# b\\'
    rig = Rig(json.loads(json.dumps(small_market()).replace('"games"', json.dumps(name))))
    rig.step()
    assert scrape(rig)["service_demand_vcpu", name] == 6
