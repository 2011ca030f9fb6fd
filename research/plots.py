"""Plots of sweeps. Each point is a mean over the seeds, with its standard error."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from edgefare.adapters.files.writing import replacing
from edgefare.optimizer import InputError
from edgefare.research.study import Study
from edgefare.research.sweep import Table
from edgefare.research.variation import COUNTS, FACTORS, Value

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


class Point(NamedTuple):
    x: Value
    mean: float
    standard_error: float | None
    """None with one seed."""
    seeds: int
    seeds_waived: int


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


def key(study: Study) -> str:
    """The footnote that says what points and bars mean."""
    hollow = "Hollow: at least one seed needed a waiver."
    if study.seeds == 1:
        return hollow
    same = " of the same market" * study.repeats_market
    return f"Means over {study.seeds} seeds{same}, ± one standard error.\n{hollow}"


def axis_label(name: str) -> str:
    words = name.replace("_", " ")
    if name in COUNTS:
        return f"Number of {words}"
    if name in FACTORS:
        return f"{words.capitalize()} factor"
    return f"{name[:-1]} factor" if name.endswith("*") and not name.endswith(".*") else name


def points(
    study: Study, table: Table, measure: str, scheme: str, others: tuple[Value, ...] = ()
) -> list[Point]:
    """Along the first axis, with the other axes held at `others`."""
    groups: dict[Value, list] = {x: [] for x in next(iter(study.axes.values()))}
    for run, row in table.items():
        if (run.scheme, run.values[1:]) == (scheme, others):
            groups[run.values[0]].append(row)
    found = []
    for x, rows in groups.items():
        sample = [row[measure] for row in rows]
        error = stdev(sample) / len(sample) ** 0.5 if len(sample) > 1 else None
        waived = sum(bool(row["waived"]) for row in rows)
        found.append(Point(x, fmean(sample), error, len(sample), waived))
    return found


def curve(panel: Any, line: Sequence[Point], label: str, style: tuple[str, str, str]) -> None:
    """Values that are not all numbers are spaced evenly."""
    is_numeric = not any(isinstance(point.x, str) for point in line)
    places = [point.x if is_numeric else n for n, point in enumerate(line)]
    means, errors = [p.mean for p in line], [p.standard_error or 0.0 for p in line]
    colour, marker, dashes = style
    panel.plot(places, means, color=colour, marker=marker, linestyle=dashes, label=label)
    if any(errors):
        bars = {"fmt": "none", "elinewidth": 0.8, "capsize": 2.5, "alpha": 0.6, "zorder": 1}
        panel.errorbar(places, means, errors, ecolor=colour, **bars)
    for place, point in zip(places, line, strict=True):
        if point.seeds_waived:
            panel.plot(place, point.mean, color=colour, marker=marker, markerfacecolor="white")
    if len(line) <= 10 or not is_numeric:
        panel.set_xticks(places, [_short(point.x) for point in line])


def by_scheme(
    panel: Any, study: Study, table: Table, measure: str, others: tuple[Value, ...] = ()
) -> dict[str, list[Point]]:
    """Draws a line for each scheme, with the other axes held at `others`, and returns them."""
    lines = {scheme: points(study, table, measure, scheme, others) for scheme in study.schemes}
    for scheme, line in lines.items():
        curve(panel, line, scheme, SCHEME_STYLES[scheme])
    first, *rest = study.axes
    panel.set_title(_held(rest, others), fontsize=10)
    panel.set(xlabel=axis_label(first), ylabel=LABELS[measure])
    panel.legend(frameon=False)
    return lines


def _held(names: Iterable[str], values: Iterable[Value]) -> str:
    return ", ".join(f"{axis_label(n)} {_short(v)}" for n, v in zip(names, values, strict=True))


def _short(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def plot_sweep(study: Study, table: Table, folder: Path) -> list[Path]:
    """A file for each measure, with a panel for each value of the axes after the first."""
    held = list(product(*list(study.axes.values())[1:]))
    note = key(study)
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
