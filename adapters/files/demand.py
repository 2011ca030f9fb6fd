"""Tables of demand: one period's, or a trace of many."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Literal

from edgefare.adapters.files.sources import Source
from edgefare.adapters.files.tables import REMARKS, Row, Sheet, Table, as_spelt_in, key
from edgefare.adapters.files.text import log, refusal
from edgefare.adapters.files.times import Times
from edgefare.optimizer.model.errors import InputError, unknown
from edgefare.optimizer.model.market import MAX_AMOUNT, Market

COLUMNS = {
    "time": ("timestamp", "datetime", "date", "time_utc"),
    "service": ("service_name",),
    "access_point": ("ap", "site"),
    "vcpu": ("vcpus", "demand", "demand_vcpu"),
}
_NO_TIME = datetime.min.replace(tzinfo=UTC)

Pair = tuple[str, str]


@dataclass(frozen=True)
class TracePeriod:
    time: datetime
    demand: dict[Pair, float]
    """vCPU for each (service, access point) that has a row at this time."""


def load_trace(
    path: str | Path,
    market: Market | None = None,
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
) -> list[TracePeriod]:
    """A trace's periods in order of time. With `market`, its names are checked too."""
    source = Source(file=str(path), encoding=encoding, decimal=decimal, day_first=day_first)
    services = {service.name for service in market.services} if market else None
    points = {point.name for point in market.access_points} if market else None
    sheet = Sheet.read(source, {*(services or ()), *(points or ())})
    table = _demand_table(sheet, ["time"], services or ())
    periods: dict[datetime, dict[Pair, float]] = {}
    for _, time, pair, vcpu in _entries(table, services, points):
        periods.setdefault(time, {})[pair] = vcpu
    table.check()
    if not periods:
        raise refusal(path, "has no rows of demand")
    return [TracePeriod(time, dict(sorted(periods[time].items()))) for time in sorted(periods)]


def read_demand(
    source: Source, services: Collection[str] | None, names: Collection[str]
) -> tuple[Table, list[tuple[Row, Pair, float]]]:
    """A market's starting demand, and its table with any faults. Of a trace, the first period."""
    table = _demand_table(Sheet.read(source, names), [], services or ())
    entries = list(_entries(table, services, None))
    times = {time for _, time, _, _ in entries}
    first = min(times, default=_NO_TIME)
    if len(times) > 1:
        log.warning("%s: has %d periods; the market takes the first", source.file, len(times))
    return table, [(row, pair, vcpu) for row, time, pair, vcpu in entries if time == first]


def _demand_table(sheet: Sheet, required: list[str], services: Collection[str]) -> Table:
    """A row for each service and access point, or else a column for each service."""
    try:
        table = sheet.table(COLUMNS, [*required, "service", "access_point", "vcpu"])
    except InputError as error:
        narrow = {name: COLUMNS[name] for name in ("time", "access_point")}
        try:
            table = sheet.table(narrow, [*required, "access_point"])
        except InputError:
            raise error from None
        headings = {key(heading) for heading in table.other_headings().values()}
        long_form = {key(h) for name in ("service", "vcpu") for h in (name, *COLUMNS[name])}
        if not headings or headings & long_form - {key(name) for name in services}:
            raise error from None
    else:
        table.review_headings(COLUMNS)
    return table


def _service_columns(table: Table, services: Collection[str]) -> dict[int, str]:
    headings = table.other_headings()
    names = zip(headings, as_spelt_in(services, headings.values()), strict=True)
    return {n: name for n, name in names if name in services or key(name) not in REMARKS}


def _entries(
    table: Table, services: Collection[str] | None, points: Collection[str] | None
) -> Iterator[tuple[Row, datetime, Pair, float]]:
    wide = "service" not in table.columns
    amounts = _service_columns(table, services or ()) if wide else {table.columns["vcpu"]: "vcpu"}
    table.number_cells = (row.cells[n] for row in table.rows for n in amounts)
    read_time = cache(Times(table.cells("time"), table.source.day_first).read)
    reported: set[tuple[str, str]] = set()
    first_lines: dict[tuple[datetime, Pair], int] = {}
    pairs: dict[Pair, Pair] = {}

    def known(row: Row, kind: str, name: str, names: Collection[str] | None) -> bool:
        if name and (names is None or name in names):
            return True
        if not name:
            table.fault(row, "", f"the {kind} is missing")
        elif (kind, name) not in reported:
            reported.add((kind, name))
            table.fault(row, "", unknown(kind, name, names or ()))
        return False

    for row in table.rows:
        try:
            time = read_time(table.cell(row, "time")) if "time" in table.columns else _NO_TIME
        except ValueError as error:
            if ("time", cause := str(error).partition("' ")[2] or str(error)) not in reported:
                reported.add(("time", cause))
                table.fault(row, "time", str(error))
            continue
        point = table.cell(row, "access_point")
        point_known = known(row, "access point", point, points)
        for position, heading in amounts.items():
            service = heading if wide else table.cell(row, "service")
            service_known = known(table.header if wide else row, "service", service, services)
            if wide and not row.cells[position]:
                continue
            vcpu = table.number(row, heading, row.cells[position])
            if vcpu is None or not (point_known and service_known):
                continue
            pair = pairs.setdefault((service, point), (service, point))
            if not 0 <= vcpu <= MAX_AMOUNT:
                table.fault(row, heading, f"should be from 0 to {MAX_AMOUNT:,.0f}, not {vcpu:g}")
            elif (time, pair) in first_lines:
                line = first_lines[time, pair]
                table.fault(row, "", f"{service!r} at {point!r} was given on line {line} already")
            else:
                first_lines[time, pair] = row.line
                yield row, time, pair, vcpu
