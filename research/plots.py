"""Plots of sweeps. Each point is a mean over the seeds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from edgefare.adapters.files.writing import replacing
from edgefare.optimizer import InputError
from edgefare.research.study import Run, Study
from edgefare.research.sweep import Table
from edgefare.research.variation import COUNTS

SCHEME_STYLES = {
    "dyn": ("#2a78d6", "o", "-"),
    "flat": ("#e8702a", "s", "--"),
    "avg": ("#1a9e77", "^", ":"),
}
LABELS = {
    "profit": "Profit an hour",
    "edge_vcpu": "vCPU sold at the edge",
    "waived": "Services waived",
}
MAX_PANELS = 24
WAIVER_KEY = "Means over {} seeds. Hollow: at least one seed needed a waiver."


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'edgefare[plot]'") from None


@contextmanager
def panels(path: Path, count: int, columns: int, footnote: str = "") -> Iterator[list[Any]]:
    """Axes to draw on, saved to `path` afterwards."""
    from matplotlib.figure import Figure

    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.2 * columns, 5.2), 3.1 * rows + 0.25), layout="constrained")
    axes = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    yield axes
    if footnote:
        figure.supxlabel(footnote, fontsize=8, color="#626c7d")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def axis_label(name: str) -> str:
    words = name.replace("_", " ")
    return f"Number of {words}" if name in COUNTS else f"{words.capitalize()} factor"


def curve(
    panel: Any,
    table: Table,
    measure: str,
    chosen: Callable[[Run], bool],
    label: str,
    style: tuple[str, str, str],
) -> None:
    """One line along the first axis, through the runs that are `chosen`."""
    groups: dict[float, list] = {}
    for run in sorted(filter(chosen, table)):
        groups.setdefault(run.values[0], []).append(table[run])
    means = [fmean(row[measure] for row in rows) for rows in groups.values()]
    colour, marker, line = style
    panel.plot(list(groups), means, color=colour, marker=marker, linestyle=line, label=label)
    for (x, rows), y in zip(groups.items(), means, strict=True):
        if any(row["waived"] for row in rows):
            panel.plot(x, y, color=colour, marker=marker, markerfacecolor="white")
    if len(groups) <= 10:
        panel.set_xticks(list(groups), [f"{x:g}" for x in groups])
    panel.set_ylabel(LABELS[measure])


def by_scheme(
    panel: Any, study: Study, table: Table, measure: str, others: tuple[float, ...] = ()
) -> None:
    """A line for each scheme, with the other axes held at `others`."""
    for scheme in study.schemes:
        runs = {run for run in table if (run.scheme, run.values[1:]) == (scheme, others)}
        curve(panel, table, measure, runs.__contains__, scheme, SCHEME_STYLES[scheme])
    first, *rest = study.axes
    held = [f"{axis_label(name)} {value:g}" for name, value in zip(rest, others, strict=True)]
    panel.set_title(", ".join(held), fontsize=10)
    panel.set_xlabel(axis_label(first))
    panel.legend(frameon=False)


def plot_sweep(study: Study, table: Table, folder: Path) -> list[Path]:
    """A file for each measure, with a panel for each value of the axes after the first."""
    held = list(product(*list(study.axes.values())[1:]))
    note = WAIVER_KEY.format(study.seeds).replace("Means over 1 seeds. ", "")
    if len(held) > MAX_PANELS:
        note += f" The first {MAX_PANELS} of {len(held)} panels."
    held = held[:MAX_PANELS]
    paths = [folder / f"{measure}.png" for measure in LABELS]
    for measure, path in zip(LABELS, paths, strict=True):
        with panels(path, len(held), 2 if len(held) == 4 else min(len(held), 3), note) as axes:
            for panel, others in zip(axes, held, strict=True):
                by_scheme(panel, study, table, measure, others)
                if panel is not axes[0]:
                    panel.sharey(axes[0])
                    panel.autoscale()
    return paths
