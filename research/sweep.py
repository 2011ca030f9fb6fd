"""Runs a study, leaving out what its table already holds."""

from collections.abc import Callable
from pathlib import Path

from edgefare.research.results import Results
from edgefare.research.study import Measures, Run, Study
from edgefare.research.workers import Workers, in_process

Table = dict[Run, Measures]
# Hears a table's name, the runs done and the runs in all.
Reporter = Callable[[str, int, int], None]


def sweep(
    study: Study, path: Path, workers: Workers = in_process, report: Reporter | None = None
) -> Table:
    runs = study.runs()
    path.parent.mkdir(parents=True, exist_ok=True)
    results = Results(path, study)
    left = [run for run in runs if run not in results.rows]
    done = len(runs) - len(left)
    if report:
        report(path.stem, done, len(runs))
    for run, measures in workers(study, left):
        results.add(run, measures)
        done += 1
        if report:
            report(path.stem, done, len(runs))
    results.tidy()
    return {run: results.rows[run] for run in runs}
