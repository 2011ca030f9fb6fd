"""Draws the paper's figures from our own runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgefare.adapters.report.layout import lay_out
from edgefare.optimizer import Market, Plan
from edgefare.research.plots import WAIVER_KEY, axis_label, by_scheme, curve, panels
from edgefare.research.study import Study
from edgefare.research.sweep import Table

_SHADES = (("#7fb2ea", "v", "-"), ("#2a78d6", "o", "-"), ("#12356b", "^", "-"))


def draw_results(studies: Mapping[str, Study], tables: Mapping[str, Table], folder: Path) -> None:
    note = WAIVER_KEY.format(studies["cloud_price"].seeds)

    def schemes(panel: Any, name: str, measure: str, *others: float) -> None:
        by_scheme(panel, studies[name], tables[name], measure, others)

    def factors(panel: Any, name: str) -> None:
        _by_factor(panel, studies[name], tables[name])

    with panels(folder / "schemes.png", 2, 2, note) as axes:
        for panel, name in zip(axes, ("cloud_price", "delay_penalty"), strict=True):
            schemes(panel, name, "profit")
    with panels(folder / "edge-workload.png", 1, 1, note) as (panel,):
        schemes(panel, "delay_penalty", "edge_vcpu")
        rows = tables["delay_penalty"].values()
        demand = sum(float(row["edge_vcpu"]) + float(row["cloud_vcpu"]) for row in rows) / len(rows)
        panel.set_title(f"Of {demand:,.0f} vCPU of demand", fontsize=10)
        panel.set_ylim(bottom=0, top=1.1 * panel.get_ylim()[1])
    with panels(folder / "capacity.png", 2, 2, note) as axes:
        for panel, measure in zip(axes, ("profit", "edge_vcpu"), strict=True):
            schemes(panel, "capacity", measure)
    for first in ("access_points", "demand"):
        names = [name for name in studies if name.startswith(f"{first}-")]
        with panels(folder / f"{first.replace('_', '-')}.png", len(names), 2, note) as axes:
            for panel, name in zip(axes, names, strict=True):
                factors(panel, name)
    with panels(folder / "services.png", 4, 2, note) as axes:
        factors(axes[0], "services-demand")
        factors(axes[1], "services-delay_penalty")
        schemes(axes[2], "services-demand", "edge_vcpu", 0.5)
        schemes(axes[3], "services-demand", "edge_vcpu", 1.0)


def _by_factor(panel: Any, study: Study, table: Table) -> None:
    """The profit of `dyn`, with a line for each value of the second axis."""
    first, second = study.axes
    for value, style in zip(study.axes[second], _SHADES, strict=True):
        runs = {run for run in table if (run.scheme, run.values[1]) == ("dyn", value)}
        curve(panel, table, "profit", runs.__contains__, f"{value:g}", style)
    panel.set_xlabel(axis_label(first))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.98), "ncols": 3, "frameon": False}
    panel.legend(title=axis_label(second), fontsize=9, title_fontsize=9, **above)


def draw_system(market: Market, plan: Plan, path: Path) -> None:
    """The paper's two diagrams: the system, here a solved market, and the order of moves."""
    with panels(path, 2, 2) as (system, moves):
        system.figure.set_layout_engine(None)
        for left, panel in ((0.03, system), (0.52, moves)):
            panel.set_position((left, 0.12, 0.45, 0.8))
            panel.set_axis_off()
        _network(system, market, plan)
        _moves(moves)


def _network(panel: Any, market: Market, plan: Plan) -> None:
    layout = lay_out(market.nodes, market.access_points, None)
    nodes = dict(zip((node.name for node in market.nodes), layout.nodes, strict=True))
    cloud = (
        layout.points[:, 0].mean(),
        max(layout.points[:, 1].max(), layout.nodes[:, 1].max()) + 130,
    )
    for point, place in zip(market.access_points, layout.points, strict=True):
        panel.plot(*zip(place, cloud, strict=True), ":", color="#c3c9d4", linewidth=0.8)
        for name in sorted(
            {n for s in plan.services.values() for n in s.routing.get(point.name, ())}
        ):
            panel.plot(*zip(place, nodes[name], strict=True), color="#1a9e77", linewidth=0.9)
    panel.plot(*layout.points.T, "^", color="#566175", label="access point")
    for on, colour, label in ((True, "#1a9e77", "node on"), (False, "#d64550", "node off")):
        if places := [place for name, place in nodes.items() if (name in plan.prices) == on]:
            panel.plot(*zip(*places, strict=True), "o", color=colour, markersize=10, label=label)
    panel.text(
        *cloud, "cloud", ha="center", bbox={"boxstyle": "round", "fc": "white", "ec": "grey"}
    )
    panel.legend(frameon=False, fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0))


def _moves(panel: Any) -> None:
    box = {"boxstyle": "round,pad=0.6", "fc": "#eaf2fc", "ec": "#2a78d6"}
    centred = {"ha": "center", "va": "center"}
    panel.text(0.5, 0.85, "The platform moves first,\nfor the most profit", bbox=box, **centred)
    panel.text(0.5, 0.15, "Each service answers,\nfor its own least cost", bbox=box, **centred)
    arrow = {"arrowstyle": "->", "color": "#566175"}
    panel.annotate("", (0.44, 0.29), (0.44, 0.71), arrowprops=arrow)
    panel.annotate("", (0.56, 0.71), (0.56, 0.29), arrowprops=arrow)
    panel.text(0.41, 0.5, "nodes on,\nprices,\nplacement", ha="right", va="center")
    panel.text(0.59, 0.5, "vCPU bought,\nrouting", ha="left", va="center")
