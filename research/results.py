"""A sweep's table: a CSV file with a row for each run, which is also how a sweep resumes."""

import csv
import io
from pathlib import Path

from edgefare.adapters.files.writing import text_file
from edgefare.optimizer import InputError
from edgefare.research.study import MEASURES, Measures, Run, Study

VERSION = "1"


class Results:
    def __init__(self, path: Path, study: Study) -> None:
        self.path, self.fingerprint = path, study.fingerprint
        self.header = [*study.axes, "seed", "scheme", "method", *MEASURES, "study", "version"]
        self.rows: dict[Run, Measures] = {}
        if path.exists():
            self._read(len(study.axes))
        self.tidy()

    def add(self, run: Run, measures: Measures) -> None:
        self.rows[run] = measures
        with self.path.open("a", newline="", encoding="utf-8") as file:
            csv.writer(file).writerow(self._cells(run))

    def tidy(self) -> None:
        """Write the rows in order. The old file stays whole until the new one is."""
        with text_file(self.path) as file:
            csv.writer(file).writerows([self.header, *map(self._cells, sorted(self.rows))])

    def _cells(self, run: Run) -> list[object]:
        numbers = (
            *run.values,
            run.seed,
            run.scheme,
            run.method,
            *map(self.rows[run].get, MEASURES),
        )
        cells = [int(x) if isinstance(x, float) and x.is_integer() else x for x in numbers]
        return [*cells, self.fingerprint, VERSION]

    def _read(self, axes: int) -> None:
        text = self.path.read_text(encoding="utf-8-sig", errors="replace")
        # A row without its line end was cut short, and is run again.
        rows = [row for row in csv.reader(io.StringIO(text[: text.rfind("\n") + 1])) if row]
        ours = [self.fingerprint, VERSION]
        if text and (rows[:1] != [self.header] or any(row[-2:] != ours for row in rows[1:])):
            raise InputError(
                f"{self.path}: is from a sweep with another market, other parameters or another "
                "time limit, or was edited; remove it or choose another folder"
            )
        for line, row in enumerate(rows[1:], 2):
            try:
                seed, scheme, method, status, *numbers = row[axes:-2]
                run = Run(tuple(map(float, row[:axes])), int(seed), scheme, method)
                cells = [status, *(float(cell) if cell else "" for cell in numbers)]
                self.rows[run] = dict(zip(MEASURES, cells, strict=True))
            except ValueError:
                raise InputError(f"{self.path}:{line}: is damaged; remove the line") from None
