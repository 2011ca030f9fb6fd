import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from edgefare.adapters.files import load_market, read_market
from edgefare.adapters.files.overrides import with_changes
from edgefare.adapters.files.schema import market_schema
from edgefare.adapters.files.starter import example_market
from edgefare.optimizer import InputError

ROOT = Path(__file__).parents[3]
HEAD = "version: 1\ncloud: {price: 0.01, delay_ms: 60}\nprice_levels: [0.02, 0.03]\n"
NODE = "vcpu: 8, storage_gb: 9, fixed_cost: 0, variable_cost: 0"
TABLES = HEAD + (
    "nodes: nodes.csv\nservices: services.csv\ndemand: demand.csv\n"
    "access_points: [{name: Łódź, delay_ms: {a: 2}}]\n"
)
FILES = {
    "nodes_csv": "name,vcpu,storage_gb,fixed_cost,variable_cost\na,8,9,0.5,0\n",
    "services_csv": "name,delay_penalty,size_gb\nar-maps,0.001,2\n",
    "demand_csv": "service,access_point,vcpu\nar-maps,Łódź,2.5\n",
}


@pytest.mark.parametrize("name", ["no", "010", "1e3", "null", "12:30", "2026-01-01"])
def test_a_name_keeps_its_spelling(load, name):
    market = load(
        f"{HEAD}nodes:\n- {{name: {name}, {NODE}, labels: {{gpu: true}}}}\n"
        f"access_points:\n- name: p\n  delay_ms:\n    {name}: 1e-1\nservices: []\n"
    )
    assert (market.nodes[0].name, market.nodes[0].labels) == (name, {"gpu": "true"})
    assert market.access_points[0].delay_ms == {name: 0.1}


def test_all_faults_come_at_once_with_file_line_and_suggestion(faults):
    nodes = "name;vcpu;storage_gb;fixed_cost;variable_cost\na;-8;9;0;0\nb;8;lots;0;0\n"
    found = faults(
        TABLES + "limts: {}\n",
        nodes_csv=nodes,
        services_csv="name,delay_penalty,size_gb\nar-maps,0.001,2\n",
        demand_csv="service,access_point,vcpu\nar-map,Łódź,1\nar-maps,Łódz,1\n",
    )
    assert found == [
        "demand.csv:2: unknown service 'ar-map'; did you mean 'ar-maps'?",
        "demand.csv:3: services[ar-maps].demand: unknown access point 'Łódz'; did you mean 'Łódź'?",
        "market.yaml:8: limts: unknown key 'limts'; did you mean 'limits'?",
        "nodes.csv:2: nodes[a].vcpu: should be greater than 0, not -8.0",
        "nodes.csv:3: storage_gb: should be a number, not 'lots'",
    ]


def test_a_missing_table_is_one_fault_and_not_one_for_each_name(faults):
    files = {name: text for name, text in FILES.items() if name != "nodes_csv"}
    assert faults(TABLES, **files) == ["nodes.csv: cannot be read: No such file or directory"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "market.yaml: is empty"),
        ("a: 1\na: 2\n", "market.yaml:2: the key 'a' is given twice"),
        ('{"a": 1,\n "a": 2}', "market.yaml:2: the key 'a' is given twice"),
        ("a: 1\n---\nb: 2\n", "several documents"),
        ("a:\n\tb: 1\n", "indent with plain spaces"),
        ("price_levels: [0,01, 0,02]\n", "0,01 would be read as two prices"),
        ("a: " + "[" * 50, "nested deeper"),
        ('{"a":' * 100_000, "nested deeper"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)),
            "more than",
        ),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_document_that_would_be_misread_is_refused(faults, text, cause):
    assert cause in faults(text)[0]


def test_anchors_and_merges_work(load):
    nodes = f"nodes:\n- &one {{name: a, {NODE}}}\n- {{<<: *one, name: b, vcpu: 4}}\n"
    market = load(f"{HEAD}{nodes}access_points: []\nservices: []\n")
    assert [(n.name, n.vcpu, n.storage_gb) for n in market.nodes] == [("a", 8, 9), ("b", 4, 9)]


def test_tables_hold_labels_prices_and_a_column_for_each_service(load):
    nodes = (
        "Node;vCPU;Storage (GB);Fixed cost;Variable cost;Labels;Price levels\n"
        "a;1 024;9;0,5 €;0;gpu=true, zone=north;0,02 0,04\n"
    )
    wide = "Access point\tAR maps\nŁódź\t2.5\n"
    market = load(TABLES, **FILES | {"nodes_csv": nodes, "demand_csv": wide})
    node = market.nodes[0]
    assert (node.vcpu, node.fixed_cost, node.price_levels) == (1024, 0.5, (0.02, 0.04))
    assert node.labels == {"gpu": "true", "zone": "north"}
    assert market.services[0].demand == {"Łódź": 2.5}


@pytest.mark.parametrize(
    ("services", "cause"),
    [
        ("name,delay_penalty,size_gb,max_dealy_ms\nar-maps,0,2,9\n", "did you mean 'max_delay_ms'"),
        ("name,delay_penalty,size_gb,Size GB\nar-maps,0,2,3\n", "two columns give 'size_gb'"),
        ("name,delay_penalty,size_gb\nar-maps,0,001,2\n", "more cells than the header"),
        ("name,delay_penalty,size_gb\nar-maps,0,2\nb,0,2\nTotal,0,4\n", "row of totals"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(faults, services, cause):
    assert cause in faults(TABLES, **FILES | {"services_csv": services})[0]


def test_known_names_settle_a_code_page_without_a_warning(load, caplog):
    demand = FILES["demand_csv"].encode("iso8859_2")
    assert load(TABLES, **FILES | {"demand_csv": demand}).services[0].demand == {"Łódź": 2.5}
    assert not caplog.records


def test_the_schema_accepts_the_examples_and_refuses_a_mistake():
    schema = market_schema()
    assert json.loads((ROOT / "docs/market.schema.json").read_text()) == schema
    validator = jsonschema.Draft202012Validator(schema)
    starter, europe = example_market(), ROOT / "examples/europe/market.yaml"
    assert validator.is_valid(yaml.safe_load(starter))
    assert validator.is_valid(yaml.safe_load(europe.read_text()))
    assert len(read_market(europe).files) == 6
    for right, wrong in (("vcpu: 96", "vcpu: -96"), ("size_gb", "size")):
        assert not validator.is_valid(yaml.safe_load(starter.replace(right, wrong)))


def test_a_what_if_sets_and_scales():
    Path("market.yaml").write_text(example_market().replace("edge-denver", "edge.denver"))
    changes = ["nodes.edge.denver.vcpu=10", "services.*.demand*=2", "limits.max_moves=1"]
    changes += ["services[ar-maps].max_delay_ms=null", "price_levels=[0.5]"]
    market = with_changes(load_market("market.yaml"), changes)
    assert [node.vcpu for node in market.nodes] == [10, 64, 32]
    assert [service.demand["provo"] for service in market.services] == [32, 68, 50]
    assert (market.limits.max_moves, market.price_levels) == (1, (0.5,))
    assert market.services[0].max_delay_ms is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("nodes.edge-denvr.vcpu=1", "did you mean 'edge-denver'"),
        ("cloud.prise=1", "did you mean 'price'"),
        ("cloud.price=-1", "greater than or equal to 0"),
        ("nodes.*.name*=2", "cannot be scaled"),
        ("nodes.edge-denver=1", "say which key"),
        ("cloud.price", "should be PATH=VALUE"),
    ],
)
def test_a_wrong_what_if_is_refused(load, change, cause):
    with pytest.raises(InputError, match=cause):
        with_changes(load(example_market()), [change])
