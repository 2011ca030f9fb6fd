"""Network maps: GraphML, GML and edge lists, read into sites and links."""

import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx

from edgefare.adapters.files.containers import refusal
from edgefare.adapters.files.delays import DelayUnit, delay_headings
from edgefare.adapters.files.numbers import Numbers, is_number
from edgefare.adapters.files.sites import Position, Sites, listed
from edgefare.adapters.files.sources import Network, Source
from edgefare.adapters.files.tables import Row, Sheet, Table, key, text_of
from edgefare.adapters.files.units import MILLISECONDS
from edgefare.optimizer.model.errors import Fault, InputError

_DELAYS = delay_headings(("delay_ms", "latency_ms", "delay", "latency", "rtt_ms", "rtt", "ms"))
# Links are short, so only far smaller delays than a matrix's suggest seconds.
_LEAST_LINK_MS = 0.05
_LENGTHS = ("km", "length_km", "distance_km")
_ENDS = {"source": ("from", "src", "a", "node1"), "target": ("to", "dst", "b", "node2")}


class Link(NamedTuple):
    source: str
    target: str
    delay_ms: float | None
    km: float | None


@dataclass(frozen=True)
class Map:
    links: list[Link]
    directed: bool = False
    declares_sites: bool = True
    """If not, a misspelt end of a link makes a site of its own."""


def read_map(source: Source, sites: Sites, network: Network) -> Map:
    """Read a map, and add its sites to `sites`."""
    delay_attribute, unit = network.delay_attribute, DelayUnit(source.file, network.delay_unit)
    delays = (delay_attribute,) if delay_attribute else _DELAYS
    text = text_of(source)
    if text.lstrip().startswith("<") or re.search(r"^\s*graph\s*\[", text[:10_000], re.MULTILINE):
        found = _from_graph(_parse_graph(text, source.file), source, sites, delays, unit)
    else:
        found = _from_edge_list(Sheet.of(source, text), sites, delays, unit)
    unit.question(_LEAST_LINK_MS)
    if delay_attribute and all(link.delay_ms is None for link in found.links):
        raise refusal(source.file, f"no link has the attribute {delay_attribute!r}")
    if not sites.positions:
        raise refusal(source.file, "has no sites")
    return found


def _parse_graph(text: str, file: str) -> Any:
    is_xml = text.lstrip().startswith("<")
    if is_xml and "<!ENTITY" in text:
        raise refusal(file, "defines XML entities, which are not read")
    try:
        with warnings.catch_warnings(action="ignore"):
            if is_xml:
                body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
                return nx.parse_graphml(body, force_multigraph=True)
            # Real maps have parallel links and repeated labels, and declare neither.
            body = re.sub(r"(?m)^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
            return nx.parse_gml(body, label="id")
    except Exception as error:  # networkx lets through whatever a damaged file causes
        raise refusal(file, f"is not valid {'GraphML' if is_xml else 'GML'}: {error}") from None


def _from_graph(
    graph: Any, source: Source, sites: Sites, delays: tuple[str, ...], unit: DelayUnit
) -> Map:
    faults = []
    numbers = Numbers((), ",", source.decimal)

    def number(place: str, attributes: dict, *names: str) -> float | None:
        name, value = _attribute(attributes, names)
        try:
            if value is None or names != delays:
                return None if value is None else numbers.read(str(value).strip())
            text = str(value).strip()
            return unit.to_ms(numbers.read(text, MILLISECONDS), text, name)
        except ValueError as error:
            faults.append(Fault(f"{source.file}: {place}: {names[0]}", str(error)))
            return None

    nodes = {str(node): attributes for node, attributes in graph.nodes(data=True)}
    labels = {n: str(_attribute(nodes[n], ("label", "name"))[1] or n).strip() for n in nodes}
    names = sites.add_labelled(labels)
    for node, attributes in nodes.items():
        north = number(names[node], attributes, "latitude", "lat")
        east = number(names[node], attributes, "longitude", "lon", "lng", "long")
        if north is not None and east is not None:
            sites.add(names[node], Position(north, east))
    if astray := [name for name, at in sites.positions.items() if at and not at.on_earth]:
        faults.append(Fault(source.file, f"the positions of {listed(astray)} are not on Earth"))
    links = []
    for start, end, own in graph.edges(data=True):
        ends = names[str(start)], names[str(end)]
        place, attributes = "link {} - {}".format(*ends), graph.graph.get("edge_default", {}) | own
        link = Link(*ends, number(place, attributes, *delays), number(place, attributes, *_LENGTHS))
        if min(link.delay_ms or 0, link.km or 0) < 0:
            faults.append(Fault(f"{source.file}: {place}", "has a negative delay or length"))
        links.append(link)
    if faults:
        raise InputError(faults)
    return Map(links, graph.is_directed())


def _attribute(attributes: dict, names: tuple[str, ...]) -> tuple[str, Any]:
    """The first of `names` that has a value, and that value."""
    by_key = {key(str(name)): value for name, value in attributes.items() if value != ""}
    return next(((name, by_key[key(name)]) for name in names if key(name) in by_key), ("", None))


def _from_edge_list(sheet: Sheet, sites: Sites, delays: tuple[str, ...], unit: DelayUnit) -> Map:
    table = _edge_table(sheet, delays)
    heading = table.header.cells[table.columns.get(delays[0], 0)] if table.header.line else ""
    table.number_cells = table.cells(delays[0], "km")
    links = []
    for row in table.rows:
        ends = table.cell(row, "source"), table.cell(row, "target")
        km = table.number(row, "km") if table.cell(row, "km") else None
        text = table.cell(row, delays[0])
        delay = table.number(row, delays[0], text, MILLISECONDS) if text else None
        delay = delay and unit.to_ms(delay, text, heading)
        if not all(ends):
            table.fault(row, "", "a link needs two ends")
        elif min(delay or 0, km or 0) < 0:
            table.fault(row, "", "has a negative delay or length")
        for end in ends:
            sites.add(end)
        links.append(Link(*ends, delay, km))
    table.check()
    return Map(links, declares_sites=False)


def _edge_table(sheet: Sheet, delays: tuple[str, ...]) -> Table:
    columns = {**_ENDS, delays[0]: delays[1:], "km": _LENGTHS}
    try:
        table = sheet.table(columns, _ENDS)
    except InputError:
        pass
    else:
        # Sites may well be called a and b.
        short = {key(cell) for cell in table.header.cells[:2]} == {"a", "b"}
        if not short or not all(is_number(cell) for cell in table.header.cells[2:]):
            table.review_headings(columns)
            return table
    delimiter, rows = sheet.plain_rows()
    header = Row(0, ["source", "target", delays[0]])
    table = Table(sheet.source, delimiter, header, {c: n for n, c in enumerate(header.cells)})
    table.fill(rows)
    return table
