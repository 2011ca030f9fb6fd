"""Lists of pairs, maps and positions as tools write them."""

import csv
import io
import json
import random
from itertools import permutations
from pathlib import Path

import pytest

from edgefare.adapters.files import load_trace
from edgefare.adapters.files.network import Topology
from edgefare.adapters.files.sources import Network
from edgefare.adapters.files.starter import fitted_market
from edgefare.optimizer import InputError


def topology(kind, content, **keys):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Topology.read(Network.model_validate({kind: "file", **keys}))


def measured(text, **keys):
    rows = topology("matrix", text, **keys).measured
    return {start + end: delay for start, row in rows.items() for end, delay in row.items()}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("source,destination,avg", "{a},{b},{ms}"),
        ("source,destination,timestamp,min,avg,max,mdev", "{a},{b},2026-06-01,1,{ms},99,3"),
        ("Max RTT,dst_id,Mean RTT (ms),src_id,Min RTT", "99,{b},{ms},{a},1"),
        ("from,to,rtt_min,rtt_median,p95", "{a},{b},1,{ms},99"),
        ("src,dest,avgRttUs", "{a},{b},{us}"),
        ("SRC,DST,RTT_US", "{a},{b},{us}"),
        ("origin,target,avg (s)", "{a},{b},{s}"),
        ("from,to,Delays", "{a},{b},{ms}"),
        ("from,to,value", "{a},{b},{ms}"),
        ("probe,anchor,latency", "{a},{b},{ms}"),
        ("min,node1,node2,avg", "1,{a},{b},{ms}"),
        ("id,client,server,rtt,loss", "7,{a},{b},{ms},0"),
        ("source,target,one_way_delay_us,jitter_us", "{a},{b},{us},5"),
        ("", "{a}, {b}, {ms}"),
        ("i,j,d", "{a},{b},{ms}"),
        ("", "{a},{b},{ms}"),
        ("", "{a} {b} {ms}ms"),
        ("", "{a},{b},1.5,{ms},99.5,0.3"),
        ("", "{a},{b},{ms},99.5,1.5"),
        ("", "1780272000,{a},{b},{ms}"),
    ],
)
@pytest.mark.parametrize("sites", ["xyz", "123", "012", ("17", "240", "3051")])
def test_a_list_of_pairs_gives_each_pairs_mean(header, row, sites):
    delays = {pair: 8.25 + n for n, pair in enumerate(permutations(sites, 2))}
    rows = [row.format(a=a, b=b, ms=x, us=x * 1000, s=x / 1000) for (a, b), x in delays.items()]
    assert measured("\n".join([header, *rows])) == {a + b: x for (a, b), x in delays.items()}


@pytest.mark.parametrize(
    "text",
    ["1,2,8.2\n2,3,14.5\n3,1,20.1", "1 2 8\n2 3 14\n3 1 20", "1.0 2.0 8\n2.0 3.0 9\n3.0 1.0 7"],
)
def test_numbered_pairs_without_a_header_are_told_of(caplog, text):
    assert {*measured(text)} == {"12", "23", "31"}
    assert "is read as a list of pairs" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "0 1 8.5\n1 0 2.5\n8 2 0",
        "1 2 9\n2 1 7\n9 7 1",
        "12 30 7\n25 4 18\n9 14 22\n31 6 11",
        "2 1 3\n2 3 1\n3 1 2\n1 3 2",
        "site,x,avg\na,2,8.5\nb,3,9.5",
        "RTT (ms),x,y,z\na,1,2,8.5\nb,1,3,9.5\nc,2,1,7.5",
        "site,x,y\n1,2,8.5\n2,3,9.5\n3,1,7.5",
    ],
)
def test_a_matrix_of_three_columns_is_no_list_of_pairs(text):
    assert topology("matrix", text).understood["file"]["Layout"].startswith("a matrix")


@pytest.mark.parametrize(
    "text", ["von,nach,Zeit\n1,2,8.2\n2,3,14.5\n3,1,20.1", "10,20,8\n20,30,14\n30,10,21\n20,10,9"]
)
def test_a_matrix_that_may_be_a_list_of_pairs_is_told_of(caplog, text):
    assert topology("matrix", text).understood["file"]["Layout"].startswith("a matrix")
    assert "if each row is a pair" in caplog.text


def test_a_site_in_two_spellings_is_told_of(caplog):
    measured("from,to,rtt\nash,elm,8\nelm,ash,9\nAsh,fir,7")
    assert "'Ash' and 'ash' are read as two sites" in caplog.text


def test_a_pair_measured_often_gets_its_median_without_failed_probes():
    text = "from,to,rtt\n" + "".join(f"a,b,{x}\n" for x in (8, 0, 900, "", 0, -1, 10)) + "b,a,7"
    assert measured(text) == {"ab": 10, "ba": 7}


def test_a_list_with_only_extremes_takes_the_minimum_and_says_so(caplog):
    assert measured("from,to,max,min\na,b,30,8") == {"ab": 8}
    assert "those of 'min'" in caplog.text


@pytest.mark.parametrize(
    "text", ["from,to,rtt\na,b,8\na,c,9\nc,b,7", ",a,b,c\na,0,8,9\nb,,0,7\nc,,,0"]
)
def test_pairs_given_one_way_are_told_of_and_can_count_both_ways(caplog, text):
    assert "ba" not in measured(text) and "network.symmetric" in caplog.text
    back = {"ab": 8, "ba": 8, "ac": 9, "ca": 9, "bc": 7, "cb": 7}
    assert measured(text, symmetric=True) == back | {"aa": 0, "bb": 0, "cc": 0}


NODES = [{"id": 0, "label": "a", "lat": 50, "lon": 8}, {"id": 1, "label": "b", "lat": 50, "lon": 9}]
DIRECT_MS = 0.3574


def gml(link):
    def block(kind, values):
        return f"{kind} [ {' '.join(f'{k} {json.dumps(v)}' for k, v in values.items())} ]\n"

    edge = block("edge", {"source": 0, "target": 1} | link)
    return "graph [\n" + "".join(block("node", node) for node in NODES) + edge + "]"


def graphml(link):
    def data(values):
        return "".join(f'<data key="{k}">{v}</data>' for k, v in values.items() if k != "id")

    keys = "".join(
        f'<key id="{k}" attr.name="{k}" attr.type="string"/>'
        for k in ("label", "lat", "lon", *link)
    )
    nodes = "".join(f'<node id="{node["id"]}">{data(node)}</node>' for node in NODES)
    graph = f'<graph>{nodes}<edge source="0" target="1">{data(link)}</edge></graph>'
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{graph}</graphml>'


def links_json(link):
    return json.dumps({"nodes": NODES, "links": [{"source": 0, "target": 1} | link]})


def edges_json(link):
    nodes = [{"id": n["label"], "pos": [n["lon"], n["lat"]]} for n in NODES]
    return json.dumps({"nodes": nodes, "edges": [{"source": "a", "target": "b", "data": link}]})


def d3_json(link):
    nodes = [{"name": n["label"], "lat": n["lat"], "lng": n["lon"]} for n in NODES]
    return json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 1} | link]})


@pytest.mark.parametrize("written", [gml, graphml, links_json, edges_json, d3_json])
@pytest.mark.parametrize(
    ("link", "delay", "warning"),
    [
        *(({name: 900}, 4.5, "") for name in ("km", "dist", "Distance", "length", "lengthKm")),
        ({"length_m": 900_000}, 4.5, ""),
        ({"distance_miles": 500}, 4.02336, ""),
        ({"length": "900 km"}, 4.5, ""),
        ({"length": 90_000}, 0.45, "'length' is read as metres"),
        ({"length": 1}, DIRECT_MS, "'length' is not used"),
        *(({name: 3, "dist": 900}, 3, "") for name in ("Latency", "LinkDelay", "avg_rtt")),
        ({"delay_us": 3000}, 3, ""),
        ({"weight": 3}, DIRECT_MS, "not used: 'weight'"),
        ({"span": 900, "LinkSpeed": 10}, DIRECT_MS, "not used: 'span';"),
        ({"LinkSpeed": 10, "note": "leased"}, DIRECT_MS, ""),
    ],
)
def test_a_links_attribute_is_used_or_named(caplog, written, link, delay, warning):
    found = topology("map", written(link)).delays("a", "b")
    assert found["a"]["b"] == pytest.approx(delay, rel=1e-3)
    assert warning in caplog.text and len(caplog.messages) == bool(warning)


@pytest.mark.parametrize(
    "text", ["source,destination,min,avg\na,b,1,4.5", "from;to;Distance (km)\na;b;900"]
)
def test_an_edge_list_has_the_same_headings(text):
    assert topology("map", text).delays("a", "b") == {"a": {"b": 4.5}}


def test_node_link_json_may_be_directed():
    text = json.dumps(json.loads(links_json({"delay": 3})) | {"directed": True})
    assert topology("map", text).delays("ab", "a") == {"a": {"a": 0}, "b": {}}


def feature(kind, coordinates, name="a"):
    geometry = kind and {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "id": 7, "properties": {"name": name}, "geometry": geometry}


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", "features": features, **members})


SQUARE = [[8, 50], [8.5, 50], [10, 50], [10, 52], [8, 52], [8, 50]]


@pytest.mark.parametrize(
    ("text", "position", "warning"),
    [
        (collection(feature("Point", [8.125, 50.375, 112])), (50.375, 8.125), ""),
        (json.dumps(feature("Point", [8, 50])), (50, 8), ""),
        (collection(feature("MultiPoint", [[8, 50], [10, 52]])), (51, 9), "centre"),
        (collection(feature("MultiPoint", [[179, 0], [-177, 0]])), (0, -179), "centre"),
        (collection(feature("Polygon", [SQUARE])), (51, 9), "centre"),
        (collection(feature("MultiPolygon", [[SQUARE[::-1]]])), (51, 9), "centre"),
        (
            collection(feature("LineString", SQUARE), feature(None, []), feature("Point", [8, 50])),
            (50, 8),
            "feature 1 is a line or has no geometry, and is left out (2 such",
        ),
    ],
)
def test_geojson_has_the_longitude_first(caplog, text, position, warning):
    assert topology("positions", text).sites.positions == {"a": position}
    assert warning in caplog.text and len(caplog.messages) == bool(warning)


def test_a_feature_without_a_name_goes_by_its_id():
    text = collection(feature("Point", [8, 50]) | {"properties": None})
    assert topology("positions", text).sites.positions == {"7": (50, 8)}


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("positions", collection(feature("Point", [-37, 144])), "feature 1: .*swapped"),
        ("positions", collection(feature("Point", [8])), "feature 1: its geometry"),
        ("positions", collection(feature("Polygon", [8, 50])), "feature 1: its geometry"),
        ("positions", collection(crs={"properties": {"name": "EPSG:3857"}}), "WGS 84"),
        ("positions", collection(), "has no feature"),
        ("positions", "[" * 30 + "]" * 30, "deeper than 20"),
        ("map", "[" * 100_000, "deeper than 20"),
        ("map", links_json({"target": 5}), "link 1: its end '5' is not among the nodes"),
        ("map", links_json({"dist": "far"}), "link a - b: dist: should be a number"),
        ("map", '{"nodes": [1, 1], "edges": []}', "node 2: the id '1' is given twice"),
        ("map", collection(), "--positions"),
        ("matrix", "a,b,slow\nb,a,4\nb,c,5", "file:1: b: should be a number"),
        ("matrix", "from,to,loss\n1,2,3", "has no column 'delay_ms'"),
        ("matrix", "a,b,3,40\nb,a,4,50", "which column is the delay"),
    ],
    ids=lambda value: value[:25],
)
def test_a_bad_file_is_refused_with_its_place(kind, text, cause):
    with pytest.raises(InputError, match=cause):
        topology(kind, text)


@pytest.mark.parametrize(
    "content",
    [
        '<?xml version="1.0"?>\n<kml><Placemark/></kml>',
        '{"type": "Topology", "objects": {}}',
        "graph G {\n  a -- b [len=4];\n}",
        "*Vertices 2\n1 a\n2 b\n*Edges\n1 2 4",
        "sites:\n  - name: a\n    at: [8, 50]\n",
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
        b"PK\x03\x04 a shapefile",
    ],
    ids=["kml", "topojson", "dot", "pajek", "yaml", "png", "zip"],
)
def test_a_format_that_is_not_read_is_told_those_that_are(content):
    for kind, named in (("map", "GraphML"), ("matrix", "list of pairs"), ("positions", "GeoJSON")):
        with pytest.raises(InputError, match=f"read from .*{named}"):
            topology(kind, content)
    with pytest.raises(InputError, match="read from Prometheus's JSON"):
        load_trace("file")


def as_saved(rng, header, rows):
    """With any delimiter, decimal mark, line end, encoding and order of rows."""
    delimiter, text = rng.choice(",;\t| "), io.StringIO()
    mark = rng.choice(".,") if delimiter != "," else "."
    cells = [[f"{c:.2f}".replace(".", mark) if type(c) is float else c for c in r] for r in rows]
    rng.shuffle(cells)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows([header] * bool(header) + cells)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.mark.parametrize("form", ["pairs", "bare pairs", "matrix", "edges", "positions"])
@pytest.mark.parametrize("seed", range(6))
def test_encoding_separator_and_order_of_rows_change_nothing(form, seed):
    rng = random.Random(seed)
    sites = [f"Zürich {n}" if seed % 2 else str(n) for n in range(1, 16)]
    pairs = [[a, b, rng.randrange(4, 40) / 4] for a, b in permutations(sites, 2)]
    kind, header, rows = {
        "pairs": ("matrix", ["src", "dst", "avg"], pairs + [[*p[:2], 7.5] for p in pairs[:30]]),
        "bare pairs": ("matrix", [], pairs),
        "matrix": ("matrix", ["site", *sites], [[a, *(p[2] for p in pairs[:15])] for a in sites]),
        "edges": ("map", ["from", "to", "latency"], pairs[::3]),
        "positions": ("positions", ["name", "lat", "lon"], [[s, 1.5, int(s[-1])] for s in sites]),
    }[form]
    results = []
    for _ in range(3):
        found = topology(kind, as_saved(rng, header, rows))
        results.append((found.delays(sites, sites), fitted_market(found.network, None, Path())))
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("seed", range(4))
def test_json_in_any_encoding_and_order_gives_the_same(seed):
    rng, encoding = random.Random(seed), ["utf-8", "utf-8-sig", "utf-16", "cp1252"][seed]
    at = {"Zürich": (47.4, 8.5), "Orléans": (47.9, 1.9), "Köln": (50.9, 7.0)}
    names = rng.sample(sorted(at), 3)
    links = [{"source": a, "target": b, "delay": len(a + b)} for a, b in permutations(names, 2)]
    features = [feature("Point", at[name][::-1], name) for name in names]
    chart, places = (
        json.dumps(document, ensure_ascii=False, indent=seed or None).encode(encoding)
        for document in ({"nodes": [{"id": name} for name in names], "links": links}, features)
    )
    assert topology("map", chart).delays(["Köln"], ["Zürich"]) == {"Köln": {"Zürich": 10}}
    assert topology("positions", places).sites.positions == at
