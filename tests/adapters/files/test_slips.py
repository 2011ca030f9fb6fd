"""Units, and what is legal in a market or a network but can hardly be meant."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from edgefare.adapters.files import load_market
from edgefare.adapters.files.overrides import with_changes
from edgefare.adapters.files.schema import market_schema
from edgefare.adapters.files.starter import example_market
from tests.adapters.files.test_network import delays
from tests.adapters.files.test_network import market as on_network

WITH_UNITS = """version: 1
x-node: &node {vcpu: 1500m, storage_gb: 400Gi, fixed_cost: 0, variable_cost: 0}
cloud: {price: 0.01, delay_ms: 0.06s}
price_levels: [0.02]
forecast: {risk: 1%}
nodes: [{<<: *node, name: 5m, labels: {size_gb: 5Gi}}]
access_points: [{name: p_gb, delay_ms: {5m: 2500us}}]
services: [{name: s, demand: {p_gb: 250m}, delay_penalty: 0, size_gb: 500M, max_delay_ms: 45 ms}]
"""


def test_a_key_takes_the_units_of_its_name_and_text_stays_text(load):
    market = load(WITH_UNITS)
    (node,), (point,), (service,) = market.nodes, market.access_points, market.services
    assert (node.name, node.vcpu, node.storage_gb) == ("5m", 1.5, 429.4967296)
    assert (node.labels, point.delay_ms) == ({"size_gb": "5Gi"}, {"5m": 2.5})
    assert (service.demand, service.size_gb, service.max_delay_ms) == ({"p_gb": 0.25}, 0.5, 45)
    assert (market.cloud.delay_ms, market.forecast.risk) == (60, 0.01)
    assert with_changes(market, ["nodes.*.vcpu=500m"]).nodes[0].vcpu == 0.5
    jsonschema.validate(yaml.safe_load(WITH_UNITS), market_schema())


def test_a_unit_of_another_kind_is_refused_at_its_line(faults):
    (fault,) = faults(WITH_UNITS.replace("500M", "500m"))
    assert fault.startswith("market.yaml:8: services[s].size_gb: ") and "400Gi" in fault


def test_deep_json_is_a_fault_and_no_crash(faults):
    assert faults('{"nodes": ' + "[" * 700 + "]" * 700 + "}")


def test_tables_take_units_too(load):
    text = WITH_UNITS.replace(WITH_UNITS.splitlines()[5], "nodes: nodes.csv")
    nodes = "name;vcpu;storage_gb;fixed_cost;variable_cost;memory_gb;resources;selector\n"
    nodes += "5m;1500m;0,5 TB;0;0;2Gi;gpu=2;zone=a\n"
    (node,) = load(text, nodes_csv=nodes).nodes
    assert (node.vcpu, node.storage_gb) == (1.5, 500)
    assert (node.memory_gb, node.resources, node.selector) == (
        2.147483648,
        {"gpu": 2},
        {"zone": "a"},
    )


@pytest.mark.parametrize("spelling", ["True", "TRUE", '"True"', "yes", "on"])
def test_a_truth_value_matches_however_it_is_spelt(load, spelling):
    text = example_market().replace('labels: {gpu: "true"}', f"labels: {{gpu: {spelling}}}")
    assert load(text) == load(example_market())


def test_a_truth_value_may_be_one_in_json(load):
    market = load(example_market())
    Path("market.json").write_text(json.dumps(market.to_dict()).replace('"true"', "true", 1))
    assert load_market("market.json") == market


@pytest.mark.parametrize(
    ("right", "slip", "warning"),
    [
        ('requires: {gpu: "true"}', "requires: {gpus: true}", "did you mean 'gpu=true'"),
        ("variable_cost: 0.25", "variable_cost: 0.25\n    labels: {GPU: true}", "'gpu=true' meant"),
        ("vcpu: 96", "vcpu: 128000", "write 128000m"),
        ("storage_gb: 400", "storage_gb: 429496729", "as in 400Gi"),
        ("size_gb: 40", "size_gb: 40000", "no node has more than 400"),
        ("fixed_cost: 0.5", "fixed_cost: 360", "for a month"),
        ("price: 0.01", "price: 7.3", "per vCPU-hour"),
        ("delay_ms: 60", "delay_ms: 0.06", "another unit"),
        ("max_delay_ms: 30", "max_delay_ms: 0.03", "write 0.03s"),
        ("delay_penalty: 0.0008", "delay_penalty: 0.8", "for a second"),
        ("boulder: 28", "boulder: 28000", "millicores"),
        ("risk: 0.01", "risk: 0.5", "write 0.5%"),
        ("{edge-denver: 21, edge-phoenix: 4}", "{}", "no node can be reached from 'tucson'"),
    ],
)
def test_a_legal_but_absurd_value_is_questioned_at_its_line(load, caplog, right, slip, warning):
    load(example_market())
    assert not caplog.messages
    load(example_market().replace(right, slip, 1))
    (message,) = caplog.messages
    assert message.startswith("market.yaml:") and warning in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: [" + "1, " * 5_000_000 + "]", "limit of 10 MB for YAML"),
        ("- 1\n" * 1_000_000, "market.yaml:50001: a list or mapping has more than 50,000"),
    ],
    ids=["size", "entries"],
)
def test_a_huge_yaml_file_is_refused_unread(faults, text, cause):
    assert cause in faults(text)[0]


@pytest.mark.parametrize(
    ("network", "text"),
    [
        ("matrix: m.txt, delay_unit: s", "0 0.17\n0.18 0\n"),
        ("matrix: m.txt", "0 170ms\n0.18s 0\n"),
        ("matrix: m.txt", "RTT (s),1,2\n1,0,0.17\n2,0.18,0\n"),
        ("matrix: m.txt", "Delays in seconds\n,1,2\n1,0,0.17\n2,0.18,0\n"),
        ("matrix: m.txt", "from,to,rtt_us\n1,1,0\n2,1,180000\n"),
        ("matrix: m.txt", "0\n180\n"),
        ("matrix: m.txt", "2,1,site,Notes\n170,0,1,fine\n0,180,2,\n"),
        ("map: m.txt", "from,to,latency (s)\n1,2,0.18\n"),
        ("map: m.txt, delay_unit: s", "1 2 0.18\n"),
        (
            "map: m.txt, delay_unit: s",
            "graph [ node [id 1] node [id 2] edge [source 1 target 2 delay 0.18]]",
        ),
    ],
)
def test_delays_are_read_in_the_unit_that_is_stated(load, caplog, network, text):
    assert delays(load(on_network(network, "1"), m_txt=text)) == {"1": 0, "2": 180}
    assert not caplog.messages


@pytest.mark.parametrize(
    ("kind", "text", "unit"),
    [
        ("matrix", "0 0.17\n0.18 0", "s"),
        ("matrix", "0 4100\n4200 0", "us"),
        ("map", "1 2 0.004", "s"),
    ],
)
def test_delays_that_look_like_another_unit_are_questioned(load, caplog, kind, text, unit):
    load(on_network(f"{kind}: m.txt", "1"), m_txt=text)
    assert f"network.delay_unit: {unit}," in caplog.text


@pytest.mark.parametrize(
    ("text", "option", "delay", "warned"),
    [
        ("0 9 7\n0 0 20\n7 20 0", "", None, True),
        ("0 0 7\n0 0 20\n7 20 0", "", None, True),
        ("0 0 7\n0 0 7\n7 7 0", "", 0, False),
        ("0 9 7\n0 0 20\n7 20 0", ", zero_is_unmeasured: false", 0, False),
        ("3 9\n0 2\n5 6", "", 0, True),
        ("3 9\n0 2\n5 6", ", zero_is_unmeasured: true", None, False),
    ],
)
def test_zero_between_two_places_is_no_route(load, caplog, text, option, delay, warned):
    assert delays(load(on_network(f"matrix: m.txt{option}", "1"), m_txt=text))["2"] == delay
    assert bool(caplog.messages) == warned


@pytest.mark.parametrize(
    ("links", "warning"),
    [
        ("A Frankfurt 1\nParis Frankfurt 1\nFrankfort Rome 1", "did you mean 'Frankfurt'?"),
        ("A Madrid 1\nParis Madrid 1\nMadird Rome 1", "did you mean 'Madrid'?"),
        ("A New-York 1\nParis New-York 1\nnew_york Rome 1", "did you mean 'New-York'?"),
        ("A Rome 1\nParis Rome 1\n\uff32ome Oslo 1", "did you mean 'Rome'?"),
        ("A rack-1 1\nrack-1 rack-2 1\nzone-a zone-b 1\nnorth south 1", ""),
    ],
)
def test_a_misspelt_end_of_a_link_is_told_of(load, caplog, links, warning):
    load(on_network("map: m.txt"), m_txt=links)
    assert "".join(m.rpartition("; ")[2] for m in caplog.messages if "two sites" in m) == warning


@pytest.mark.parametrize("heading", ["Sensor Name", "Station", "hostname", "Location", "SensorID"])
def test_positions_are_named_under_any_usual_heading(load, heading):
    places = f"Kind,{heading},Latitude,Longitude\nmast,A,0,0\nmast,B,0,0\n"
    assert delays(load(on_network("positions: p.csv"), p_csv=places)) == {"A": 0, "B": 0}
    numbered = load(on_network("positions: p.csv", "p-1", "{p-2: 1}"))
    assert delays(numbered)["p-2"] == 0


def test_a_market_groups_its_trace_and_takes_its_options(load):
    text = on_network("map: m.txt") + "demand: {file: d.csv, scale: 2, period: 10m}\n"
    rows = ["00:59:58,A,1", "01:00:01,B,2", "01:04:58,A,3", "01:05:01,B,4", "01:10:00,A,9"]
    demand = "time,site,value\n" + "".join(f"2026-06-01 {row}\n" for row in rows)
    assert load(text, m_txt="A B 3", d_csv=demand).services[0].demand == {"A": 4, "B": 6}
