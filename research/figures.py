"""Draws the paper's figures from our own runs."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgefare.adapters.files.writing import text_file
from edgefare.adapters.report.layout import lay_out
from edgefare.optimizer import Market, Plan
from edgefare.research import plots
from edgefare.research.experiments import FIGURES
from edgefare.research.plots import Point, axis_label, panels
from edgefare.research.study import Study
from edgefare.research.sweep import Table

_SHADES = (("#7fb2ea", "v", "-"), ("#2a78d6", "o", "-"), ("#12356b", "^", "-"))
_COLUMNS = ("panel", "measure", "scheme", "held_parameter", "held_value", "parameter")


def draw_figure(
    name: str, studies: Mapping[str, Study], tables: Mapping[str, Table], folder: Path
) -> list[Path]:
    """Writes the figure, and beside it a table with a row for each of its points."""
    picture, wanted = folder / f"{name}.png", FIGURES[name]
    rows: list[tuple[Any, ...]] = []
    with panels(
        picture, len(wanted), min(len(wanted), 2), plots.key(studies[wanted[0].study])
    ) as axes:
        for number, (panel, (source, measure, held)) in enumerate(
            zip(axes, wanted, strict=True), 1
        ):
            study, table = studies[source], tables[source]
            first, second = (*study.axes, None)[:2]
            for (scheme, value), line in _draw_panel(panel, study, table, measure, held).items():
                rows += [(number, measure, scheme, second, value, first, *point) for point in line]
        if name == "edge-workload":
            _show_demand(axes[0], tables[wanted[0].study])
    with text_file(picture.with_suffix(".csv")) as file:
        csv.writer(file).writerows([(*_COLUMNS, *Point._fields), *rows])
    return [picture, picture.with_suffix(".csv")]


def _draw_panel(
    panel: Any, study: Study, table: Table, measure: str, held: tuple[float, ...]
) -> Mapping[tuple[str, Any], list[Point]]:
    """Returns its lines, by scheme and by the value of the second axis."""
    first, *rest = study.axes
    if len(held) == len(rest):
        by_scheme = plots.by_scheme(panel, study, table, measure, held)
        return {(scheme, held[0] if held else None): line for scheme, line in by_scheme.items()}
    lines = {}
    for value, style in zip(study.axes[rest[0]], _SHADES, strict=True):
        lines["dyn", value] = plots.points(study, table, measure, "dyn", (value,))
        plots.curve(panel, lines["dyn", value], f"{value:g}", style)
    panel.set(xlabel=axis_label(first), ylabel=plots.LABELS[measure])
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.98), "ncols": 3, "frameon": False}
    panel.legend(title=axis_label(rest[0]), fontsize=9, title_fontsize=9, **above)
    return lines


def _show_demand(panel: Any, table: Table) -> None:
    rows = table.values()
    demand = sum(float(row["edge_vcpu"]) + float(row["cloud_vcpu"]) for row in rows) / len(rows)
    panel.set_title(f"Of {demand:,.0f} vCPU of demand", fontsize=10)
    panel.set_ylim(bottom=0, top=1.1 * panel.get_ylim()[1])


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
