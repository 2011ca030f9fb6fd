"""`edgefare figures`: the paper's figures and tables, from our own runs."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from edgefare.cli import sweeping


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Research")(figures)


def figures(
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("figures"),
    seeds: sweeping.SeedsOption = 10,
    time_limit: Annotated[
        float, typer.Option(metavar="S", help="Seconds for each run in the table of times.")
    ] = 60,
    only: Annotated[Literal["plots", "tables"] | None, typer.Option(help="Skip the rest.")] = None,
    jobs: sweeping.JobsOption = None,
    scheduler: sweeping.SchedulerOption = None,
) -> None:
    """Redraw the paper's figures, and its tables of times and model sizes. It resumes by itself."""
    from edgefare.adapters.files.writing import write_text
    from edgefare.optimizer import solve
    from edgefare.research import experiments, tables
    from edgefare.research.figures import draw_results, draw_system
    from edgefare.research.plots import require_matplotlib
    from edgefare.research.sweep import sweep

    if only != "tables":
        require_matplotlib()
    written = {}
    with sweeping.running(jobs, scheduler) as (workers, report):
        if only != "tables":
            studies = experiments.studies(seeds)
            results = {
                name: sweep(study, out / "runs" / f"{name}.csv", workers, report)
                for name, study in studies.items()
            }
            draw_results(studies, results, out)
            base_case = studies["cloud_price"].market((1.0,), 0)
            draw_system(base_case, solve(base_case), out / "system.png")
            written["claims.md"] = tables.claims_table(studies, results)
        if only != "plots":
            times = {}
            for size in experiments.PAPER_TIMES:  # one at a time, so that none slows another
                path = out / "runs" / "times-m{}-n{}-k{}-{:g}s.csv".format(*size, time_limit)
                times[size] = sweep(experiments.timing_study(size, time_limit), path, report=report)
            written |= {
                "times.md": tables.times_table(times),
                "sizes.md": tables.sizes_table(times),
            }
    for name, text in written.items():
        write_text(out / name, text)
    print(*sorted([*out.glob("*.png"), *out.glob("*.md")]), sep="\n")
