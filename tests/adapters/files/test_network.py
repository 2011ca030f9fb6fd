import os
from pathlib import Path

import pytest

from edgefare.adapters.files.sources import Network
from edgefare.adapters.files.starter import fitted_market

ONE_DEGREE_MS = 111.195 * 0.005
GML = """graph [
  node [ id 0 label "A" Latitude 0.0 Longitude 0.0 ]
  node [ id 1 label "hub" Latitude 0.0 Longitude 1.0 ]
  node [ id 2 label "hub" Latitude 1.0 Longitude 1.0 ]
  node [ id 3 label "lost" ]
  edge [ source 0 target 1 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 3 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d" for="edge" attr.name="Delay" attr.type="string"/>
<graph edgedefault="directed"><node id="A"/><node id="B"/>
<edge source="B" target="A"><data key="d">2.5ms</data></edge>
<edge source="A" target="B"><data key="d">9</data></edge></graph></graphml>"""


def market(network, site="A", demand="{}"):
    return f"""version: 1
cloud: {{price: 0.01, delay_ms: 60}}
price_levels: [0.02]
network: {{{network}}}
nodes: [{{name: n, site: "{site}", vcpu: 1, storage_gb: 1, fixed_cost: 0, variable_cost: 0}}]
services: [{{name: s, delay_penalty: 0, size_gb: 1, demand: {demand}}}]
"""


def delays(loaded):
    return {point.name: point.delay_ms.get("n") for point in loaded.access_points}


def test_a_map_with_repeated_labels_and_parallel_links_takes_delays_from_positions(load):
    found = delays(load(market("map: m.gml"), m_gml=GML))
    expected = {"A": 0, "hub#1": ONE_DEGREE_MS, "hub#2": 2 * ONE_DEGREE_MS}
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_site_without_a_position_matters_only_when_it_is_used(load, faults):
    assert (
        "no position for 'lost'" in faults(market("map: m.gml", demand="{lost: 1}"), m_gml=GML)[0]
    )
    found = delays(load(market("map: m.gml, default_link_ms: 7", demand="{lost: 1}")))
    assert found["lost"] == pytest.approx(7 + 2 * ONE_DEGREE_MS, rel=1e-4)


@pytest.mark.parametrize(
    ("site", "cause"), [("hub", "use one of 'hub#1', 'hub#2'"), ("a", "did you mean 'A'")]
)
def test_an_unclear_site_is_named_with_its_line(faults, site, cause):
    (fault,) = faults(market("map: m.gml", site), m_gml=GML)
    assert fault.startswith("market.yaml:5: nodes[n].site") and cause in fault


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_directed_map_gives_the_way_from_the_access_point(load, encoding):
    loaded = load(market("map: m.graphml, access_delay_ms: 1"), m_graphml=GRAPHML.encode(encoding))
    assert delays(loaded) == {"A": 1, "B": 3.5}


@pytest.mark.parametrize(
    "links",
    [
        "# links\nA B 1.5\nB\tC 1\nA C 9\n",
        "From;To;Latency (ms)\nA;B;1,5\nB;C;1\nA;C;9\n",
        "source,target,km\nA,B,300\nB,C,200\nA,C,1800\n",
    ],
)
def test_an_edge_list_gives_shortest_paths(load, links):
    assert delays(load(market("map: m.txt"), m_txt=links)) == {"A": 0, "B": 1.5, "C": 2.5}


@pytest.mark.parametrize(
    ("matrix", "names"),
    [
        ("0\t1\t8\n1\t0\t1\n9.5\t1\t0\n", "123"),
        (";A;B;C\nA;0;1;8\nB;1;0;1\nC;9,5;1;0\n", "ABC"),
        ("Delays\n\nA,B,C\n0,1,8\n1,0,1\n9.5,1,0\n", "ABC"),
        (",1,2\n1,0,n/a\n2,1,0\n3,9.5,1\n", "123"),
        ("from,to,rtt\nA,A,0\nB,A,1\nC,A,9.5\nC,B,1\n", "ABC"),
    ],
)
def test_a_measured_matrix_is_used_as_it_is_though_a_detour_is_faster(load, matrix, names):
    found = delays(load(market("matrix: m.txt", names[0]), m_txt=matrix))
    assert found == dict(zip(names, (0, 1, 9.5), strict=True))


def test_tables_of_positions_join_and_unnamed_rows_are_numbered(load):
    sites, users = "SITE_ID,LATITUDE,LONGITUDE,NAME\r\n7,0,0,A\r\n", "Lat;Lon\n0;1,0\n"
    loaded = load(market("positions: [sites.csv, users.csv]"), sites_csv=sites, users_csv=users)
    assert delays(loaded) == pytest.approx({"7": 0, "users-1": ONE_DEGREE_MS}, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("map", "<graphml", "not valid GraphML"),
        ("map", '<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "XML entities"),
        ("map", "graph [ node [", "not valid GML"),
        ("map", "A B -1\n", "negative delay"),
        ("matrix", "1,0,5,6\n2,5,0,7\n3,6,7,0\n", "first column may be names or delays"),
        ("matrix", "site,A,B\n", "0 rows"),
        ("matrix", ",A\nA,-1\n", "leave the cell empty"),
        ("positions", "name,lat,lon\nA,144,-37\n", "not on Earth"),
        ("positions", "name,x,y\nA,1,2\n", "no column 'latitude'"),
    ],
)
def test_a_bad_network_file_says_what_it_lacks(faults, kind, text, cause):
    assert cause in faults(market(f"{kind}: m.txt"), m_txt=text)[0]


@pytest.mark.skipif("EDGEFARE_CASES" not in os.environ, reason="needs the outside cases")
def test_published_maps_load_and_both_formats_agree(load):
    maps = sorted(Path(os.environ["EDGEFARE_CASES"]).parent.glob("data/topology-zoo/*.gml"))
    assert maps
    for gml in maps:
        first, second = (
            load(fitted_market(Network(map=str(file)), None, Path()))
            for file in (gml, gml.with_suffix(".graphml"))
        )
        assert first == second
