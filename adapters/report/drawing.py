"""The marks of the network picture: nodes, access points, flows and their labels."""

import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import sqrt
from typing import NamedTuple

from edgefare.adapters.files.market import Geography
from edgefare.adapters.report.layout import HEIGHT, WIDTH, lay_out
from edgefare.optimizer import Market, Plan

MAX_POINTS = 1000
MAX_FLOWS = 2000
MAX_LABELS = 60
NODE_RADIUS = 8
COLOURS = ("#2a78d6", "#e8702a", "#1a9e77", "#c2479c", "#8a63d2", "#b8960c", "#17a2b8", "#d64550")

Box = tuple[float, float, float, float]


class Mark(NamedTuple):
    x: float
    y: float
    radius: float
    tip: str
    colour: str | None = None
    edge_share: float = 0.0


class Stroke(NamedTuple):
    path: str
    width: float
    colour: str
    tip: str


class Label(NamedTuple):
    x: float
    y: float
    text: str
    kind: str


@dataclass
class Drawing:
    geographic: bool
    links: str
    omitted: bool = False
    unplaced: int = 0
    nodes: list[Mark] = field(default_factory=list)
    points: list[Mark] = field(default_factory=list)
    flows: list[Stroke] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    width: int = WIDTH
    height: int = HEIGHT


def colours(nodes: list[str]) -> dict[str, str]:
    return {name: COLOURS[n % len(COLOURS)] for n, name in enumerate(dict.fromkeys(nodes))}


def draw(
    market: Market, plan: Plan, geography: Geography | None, colour: dict[str, str]
) -> Drawing:
    demand, flows = _totals(market, plan)
    busiest = {name for name, vcpu in demand.most_common(MAX_POINTS) if vcpu}
    few = len(market.access_points) <= MAX_POINTS
    # A layout by delays would shift between periods if idle access points came and went.
    keep_idle = few and not (geography and geography.nodes)
    points = [point for point in market.access_points if keep_idle or point.name in busiest]
    layout = lay_out(market.nodes, points, geography)
    links = "".join(f"M{a[0]:.0f} {a[1]:.0f}L{b[0]:.0f} {b[1]:.0f}" for a, b in layout.links)
    drawing = Drawing(layout.geographic, links, not few or len(flows) > MAX_FLOWS)
    if geography and layout.geographic:
        drawing.unplaced = sum(point.name not in geography.access_points for point in points)

    nodes = {}
    for node, (x, y) in zip(market.nodes, layout.nodes.tolist(), strict=True):
        on = node.name in plan.prices
        tip = f"{node.name} · {f'{plan.prices[node.name]:.4g}' if on else 'off'}"
        nodes[node.name] = Mark(x, y, NODE_RADIUS, tip, colour[node.name] if on else None)
    at_edge: Counter = Counter()
    for (name, _), vcpu in flows.items():
        at_edge[name] += vcpu
    largest, most = min(13, 110 / sqrt(len(points) + 1)), max(demand.values(), default=0) or 1
    marks = {}
    for point, (x, y) in zip(points, layout.points.tolist(), strict=True):
        wanted = demand[point.name]
        share = at_edge[point.name] / wanted if wanted else 0.0
        tip = f"{point.name}: {wanted:,.1f} vCPU, {share:.0%} at the edge"
        marks[point.name] = Mark(x, y, max(largest * sqrt(wanted / most), 1.5), tip, None, share)

    shown = heapq.nlargest(
        MAX_FLOWS, (item for item in flows.items() if item[0][0] in marks), key=lambda item: item[1]
    )
    for (start, end), vcpu in shown:
        width = max(0.5 * largest * sqrt(vcpu / shown[0][1]), 0.6)
        tip = f"{start} to {end}: {vcpu:,.1f} vCPU"
        drawing.flows.append(Stroke(_arc(marks[start], nodes[end]), width, colour[end], tip))
    drawing.nodes, drawing.points = list(nodes.values()), list(marks.values())
    drawing.labels = _labels(nodes, marks)
    return drawing


def _totals(market: Market, plan: Plan) -> tuple[Counter, Counter]:
    """Over all services: demand by access point, and flow by access point and node."""
    demand: Counter = Counter()
    flows: Counter = Counter()
    for service in market.services:
        demand.update(service.demand)
        for point, routes in plan.services[service.name].routing.items():
            flows.update({(point, node): vcpu for node, vcpu in routes.items()})
    return demand, +flows


def _arc(start: Mark, end: Mark) -> str:
    """Bent a little, so that a flow does not hide the link under it."""
    x = (start.x + end.x) / 2 + 0.12 * (end.y - start.y)
    y = (start.y + end.y) / 2 - 0.12 * (end.x - start.x)
    return f"M{start.x:.1f} {start.y:.1f}Q{x:.1f} {y:.1f} {end.x:.1f} {end.y:.1f}"


def _labels(nodes: dict[str, Mark], points: dict[str, Mark]) -> list[Label]:
    """Each label takes the first free side of its mark. One with no room is left to the tooltip."""
    named = points if len(points) <= MAX_LABELS else {}
    taken, circles = (
        [_box(mark) for mark in nodes.values()],
        [_box(mark) for mark in named.values()],
    )
    by_importance = sorted(nodes.values(), key=lambda mark: mark.colour is None)
    wanted = [(mark, mark.tip, "node" if mark.colour else "point") for mark in by_importance]
    if len(nodes) > MAX_LABELS:
        wanted = []
    wanted += [(mark, name, "point") for name, mark in named.items()]
    labels = []
    for mark, text, kind in wanted:
        text = text if len(text) <= 32 else f"{text[:18]}…{text[-12:]}"
        half = len(text) * (3.7 if kind == "node" else 3.1)
        free = [box for box in _sides(mark, half) if _is_free(box, taken)]
        # A price matters more than the circle that it may cover.
        free = [box for box in free if _is_free(box, circles)] or free * (kind == "node")
        if free:
            taken.append(free[0])
            labels.append(Label(free[0][0] + half, free[0][3] - 2.5, text, kind))
    return labels


def _box(mark: Mark) -> Box:
    return mark.x - mark.radius, mark.y - mark.radius, mark.x + mark.radius, mark.y + mark.radius


def _sides(mark: Mark, half_width: float) -> Iterator[Box]:
    for gap in (mark.radius + 3, 17):
        across, down = gap + half_width, gap + 7
        corners = [(x * (across - 6), y * down) for x in (1, -1) for y in (-1, 1)]
        for right, below in [(0, -down), (across, 0), (0, down), (-across, 0), *corners]:
            x, y = mark.x + right, mark.y + below
            yield x - half_width, y - 6.5, x + half_width, y + 6.5


def _is_free(box: Box, taken: list[Box]) -> bool:
    left, top, right, bottom = box
    inside = min(left, top) >= 0 and right <= WIDTH and bottom <= HEIGHT
    return inside and not any(
        left < r and right > x and top < b and bottom > y for x, y, r, b in taken
    )
