"""The paper's tables of times and model sizes, and a tally of its claims, in Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from statistics import fmean

from edgefare.optimizer.paper.algebra import Size
from edgefare.optimizer.paper.export import profit_model
from edgefare.optimizer.request import Request
from edgefare.research.experiments import PAPER_TIMES, timing_study
from edgefare.research.study import Measures, Study
from edgefare.research.sweep import Table
from edgefare.research.variation import Value

Dimensions = tuple[int, int, int]

_SAME = 1e-6


def times_table(tables: Mapping[Dimensions, Table]) -> str:
    rows = []
    for size, table in tables.items():
        results = {run.method: measures for run, measures in table.items()}
        ours = [_time(results[method]) for method in ("auto", "duality", "kkt")]
        proven = [float(r["profit"]) for r in results.values() if r["status"] == "optimal"]
        agree = "-" if len(proven) < 2 else "yes" if max(proven) - min(proven) < _SAME else "NO"
        theirs = ["unfinished" if s is None else f"{s:,.1f}" for s in PAPER_TIMES[size]]
        rows.append([_name(size), *ours, agree, *theirs])
    ours_header = ["`auto`, s", "`duality`, s", "`kkt`, s", "Optima agree"]
    return _markdown(
        ["Access points, nodes, services", *ours_header, "Paper: duality", "Paper: KKT"], rows
    )


def _time(result: Measures) -> str:
    seconds = float(result["seconds"])
    if result["status"] != "optimal":
        return "unfinished"
    return f"{seconds:.1f}" if seconds >= 1 else f"{seconds:.2g}"


def sizes_table(sizes: Iterable[Dimensions]) -> str:
    """Each cell is constraints / binaries / continuous variables."""
    rows = []
    for size in sizes:
        market = timing_study(size, 1).market((), 0)
        printed = printed_sizes(*size, len(market.price_levels or ()))
        row = [_name(size)]
        for method in ("duality", "kkt"):
            counts = printed[method], profit_model(Request(market), method).program.size
            row += [" / ".join(f"{n:,}" for n in count) for count in counts]
        rows.append(row)
    header = ["Duality, paper", "Duality, ours", "KKT, paper", "KKT, ours"]
    return _markdown(["Access points, nodes, services", *header], rows)


def printed_sizes(M: int, N: int, K: int, V: int) -> dict[str, Size]:
    """The paper's formulas, for M access points, N nodes, K services and V price levels."""
    return {
        "kkt": Size(
            1 + 4 * N + 9 * K + 2 * N * K * (4 * V + 7) + 3 * M * K * (3 * N + 4),
            N * (K + V + 1) + 2 * K * (M + 1) * (N + 1),
            K * (3 * (M * N + M + 1) + 2 * N * (V + 2)),
        ),
        "duality": Size(
            2 * (2 * N + 3 * K) + 4 * N * K * (M + 2 * V) + K * (7 * M + 11 * N),
            N * (K + V + 1),
            K * (3 + 2 * M * (N + 1) + 2 * N * (V + 2)),
        ),
    }


def claims_table(studies: Mapping[str, Study], tables: Mapping[str, Table]) -> str:
    """Counts pairs of plans that differ in one thing. Pairs with a waiver are left out.

    It compares profit alone: equally profitable plans can differ in every other measure.
    """
    rows = []
    for scheme in ("flat", "avg"):
        pairs = [
            (table[run._replace(scheme=scheme)], table[run])
            for table in (tables["cloud_price"], tables["delay_penalty"])
            for run in table
            if run.scheme == "dyn"
        ]
        rows.append(_tally(f"From `{scheme}` to `dyn`", pairs))
    roomy = [run for run in tables["capacity"] if run.scheme == "dyn" and float(run.values[0]) >= 4]
    pairs = [(tables["capacity"][r._replace(scheme="flat")], tables["capacity"][r]) for r in roomy]
    rows.append(_tally("From `flat` to `dyn`, at 4 to 12 times the capacity", pairs))
    steps = [("cloud_price", 0), ("delay_penalty", 0), ("access_points-capacity", 0)]
    steps += [("access_points-capacity", 1), ("demand-capacity", 0), ("services-demand", 0)]
    for name, axis in steps:
        parameter = list(studies[name].axes)[axis]
        pairs = _steps(tables[name], axis, studies[name].axes[parameter])
        rows.append(_tally(f"One step up in `{parameter}`", pairs))
    return _markdown(
        ["Change", "Measure", "Rises", "Stays", "Falls", "Mean before", "Mean after"], rows
    )


def _steps(table: Table, axis: int, values: Sequence[Value]) -> list[tuple[Measures, Measures]]:
    following, pairs = dict(pairwise(values)), []
    for run, before in table.items():
        if run.scheme == "dyn" and run.values[axis] in following:
            moved = (*run.values[:axis], following[run.values[axis]], *run.values[axis + 1 :])
            pairs.append((before, table[run._replace(values=moved)]))
    return pairs


def _tally(change: str, pairs: list[tuple[Measures, Measures]]) -> list[str]:
    values = [
        (float(before["profit"]), float(after["profit"]))
        for before, after in pairs
        if not (before["waived"] or after["waived"])
    ]
    signs = [(new - old > _SAME) - (old - new > _SAME) for old, new in values]
    means = [f"{fmean(side):,.4g}" for side in zip(*values, strict=True)] or ["-", "-"]
    return [change, "`profit`", *(str(signs.count(sign)) for sign in (1, 0, -1)), *means]


def _name(size: Dimensions) -> str:
    return ", ".join(map(str, size))


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
