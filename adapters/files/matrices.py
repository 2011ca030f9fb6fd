"""Measured delays: a matrix, with or without names, or a row for each pair."""

from collections import Counter
from collections.abc import Collection
from itertools import dropwhile

from edgefare.adapters.files.containers import log, refusal
from edgefare.adapters.files.delays import DelayUnit, delay_headings
from edgefare.adapters.files.numbers import is_number, split_unit
from edgefare.adapters.files.sites import listed
from edgefare.adapters.files.sources import Network, Source
from edgefare.adapters.files.tables import REMARKS, Row, Sheet, Table, as_spelt_in, key
from edgefare.adapters.files.units import MILLISECONDS
from edgefare.optimizer.model.errors import InputError

Delays = dict[str, dict[str, float]]
Cells = list[tuple[Row, str, str, str]]

_UNMEASURED = ("", "-", "na", "n/a", "#n/a", "nan", "inf", "null")
_PAIR_COLUMNS = {
    "access_point": ("source", "from"),
    "node": ("target", "to"),
    "delay_ms": delay_headings(("latency_ms", "rtt_ms", "delay", "latency", "rtt")),
}


def read_matrix(
    source: Source, network: Network, names: Collection[str]
) -> tuple[Delays, list[str]]:
    """Delays by row and column, and the columns. Without names, sites count from 1."""
    sheet = Sheet.read(source, names)
    try:
        table = sheet.table(_PAIR_COLUMNS, _PAIR_COLUMNS)
    except InputError:
        table, cells = _grid(sheet, names)
        above = sheet.text.split("\n", table.header.line)[: table.header.line - 1]
        heading = " ".join([*above, table.header.cells[0]])
    else:
        cells = list(zip(table.rows, *map(table.cells, _PAIR_COLUMNS), strict=True))
        heading = table.header.cells[table.columns["delay_ms"]]
    table.number_cells = (text for *_, text in cells)
    unit = DelayUnit(source.file, network.delay_unit)
    delays: Delays = {}
    for row, start, end, text in cells:
        if not start:
            raise refusal(table.place(row), "the row has no name")
        measured = delays.setdefault(start, {})
        if text.lower() in _UNMEASURED:
            continue
        if (delay := table.number(row, end, text, MILLISECONDS)) is None:
            continue
        if delay < 0:
            table.fault(row, end, f"is {delay:g}; leave the cell empty where there is no route")
        elif end in measured:
            table.fault(row, "", f"the delay from {start!r} to {end!r} is given twice")
        measured[end] = unit.to_ms(delay, text, heading)
    table.check()
    unit.question()
    columns = list(dict.fromkeys(end for _, _, end, _ in cells))
    _drop_unmeasured(delays, columns, source.file, network.zero_is_unmeasured)
    return delays, columns


def _drop_unmeasured(delays: Delays, columns: list[str], file: str, stated: bool | None) -> None:
    """Measuring tools write 0 for a probe that failed, which would be the best route of all."""
    zeros = [(a, b) for a, row in delays.items() for b, ms in row.items() if ms == 0 and a != b]
    # Where rows and columns are other things, 0 may well be a node at the access point.
    between_sites = {*columns} <= {*delays} and not any(delays[c].get(c) for c in columns)
    if stated is None:
        zeros = [(a, b) for a, b in zeros if not (between_sites and _together(delays, a, b))]
    drop = between_sites if stated is None else stated
    for start, end in zeros if drop else ():
        del delays[start][end]
    if zeros and stated is None:
        taken, other = ("unmeasured, and so no route", "false") if drop else ("0 ms", "true")
        log.warning(
            "%s: 0 between two sites is read as %s (%d in all, as from %r to %r); "
            "network.zero_is_unmeasured: %s reads it the other way",
            *(file, taken, len(zeros), *zeros[0], other),
        )


def _together(delays: Delays, one: str, other: str) -> bool:
    """Whether two sites are in one place: 0 both ways, and as far as each other from the rest."""
    here, there = delays[one], delays[other]
    both = [(here[site], there[site]) for site in here if here[site] and there.get(site)]
    alike = all(abs(a - b) <= 0.1 * max(a, b) for a, b in both)
    return there.get(one, 0) == 0 and alike and (bool(both) or len(delays) == 2)


def _grid(sheet: Sheet, names: Collection[str]) -> tuple[Table, Cells]:
    delimiter, rows = sheet.plain_rows()
    # Past any titles, unless it is one column of numbers.
    if not all(_is_delay(row.cells[0]) for row in rows):
        rows = list(dropwhile(lambda row: not any(row.cells[1:]), rows))
    if not rows:
        raise refusal(sheet.source.file, "holds no matrix")
    while not any(row.cells[-1] for row in rows) and len(rows[0].cells) > 1:
        if _is_delay(rows[0].cells[0]) and rows[0].cells[0] and len(rows) == len(rows[0].cells):
            break  # a square, to whose last site nothing was measured
        rows = [Row(row.line, row.cells[:-1] or [""]) for row in rows]
    rows = _names_first(rows)
    table = Table(sheet.source, delimiter, rows[0], {})
    table.refuse_totals(rows)
    first, body = rows[0].cells, rows[1:]
    if all(map(_is_delay, first)) and first[0] and all(len(r.cells) <= len(first) for r in body):
        body, columns = rows, _counted(len(first))
        row_names = _counted(len(rows))
        _refuse_names_among_numbers(table, rows)
    else:
        has_corner = {len(row.cells) for row in body} != {len(first) + 1}
        numbers_only = has_corner and first[0] and all(_is_delay(row.cells[0]) for row in body)
        if numbers_only and len(body) == len(first):
            columns = row_names = first
        elif numbers_only and body and first[0] in names:
            columns, row_names = first, _counted(len(body))
        else:
            columns, row_names = first[has_corner:], [row.cells[0] for row in body]
            columns = as_spelt_in(set(row_names), columns)
            body = [Row(row.line, row.cells[1:]) for row in body]
    if not body:
        raise refusal(sheet.source.file, f"has 0 rows below its {len(columns)} columns")
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        table.fault(rows[0], "", f"more than one column is called {listed(repeated)}")
    for row in body:
        if len(row.cells) != len(columns):
            table.fault(row, "", f"has {len(row.cells)} delays for {len(columns)} columns")
    table.check()
    return table, [
        (row, start, end, text)
        for row, start in zip(body, row_names, strict=True)
        for end, text in zip(columns, row.cells, strict=True)
    ]


def _names_first(rows: list[Row]) -> list[Row]:
    """Without columns of remarks, and with a headed column of names in front."""
    keys = [key(cell) for cell in rows[0].cells]
    if any(len(row.cells) != len(keys) for row in rows):
        return rows
    order = [n for n, heading in enumerate(keys) if n == 0 or heading not in REMARKS]
    if all(_is_delay(row.cells[0]) for row in rows[1:]):
        order.sort(key=lambda n: keys[n] not in ("site", "name", "accesspoint", "from", "source"))
    return [Row(row.line, [row.cells[n] for n in order]) for row in rows]


def _refuse_names_among_numbers(table: Table, rows: list[Row]) -> None:
    """A square with numbers for names, or a list of pairs, looks like an oblong matrix."""
    height, width = len(rows), len(rows[0].cells)
    if height == width:
        return
    for line, what in (([row.cells[0] for row in rows], "column"), (rows[0].cells, "row")):
        counts = line in (_counted(len(line)), ["0", *_counted(len(line) - 1)])
        if counts and 2 < len(line) == max(height, width) - 1:
            cause = f"its first {what} may be names or delays; name both rows and columns"
            raise refusal(table.source.file, cause)
    ends = [(row.cells[0], row.cells[1]) for row in rows if len(row.cells) == 3]
    if len(ends) == height > 3 and all(end.isdigit() for pair in ends for end in pair):
        starts = {start for start, _ in ends}
        if len(set(ends)) == height >= 2 * len(starts):
            text = "%s: is read as a matrix; if each row is a pair, head it with from, to, delay_ms"
            log.warning(text, table.source.file)


def _counted(count: int) -> list[str]:
    return [str(n + 1) for n in range(count)]


def _is_delay(cell: str) -> bool:
    number, suffix = split_unit(cell)
    has_unit = suffix in ("s", "ms", "us", "µs")
    return is_number(number if has_unit else cell) or cell.lower() in _UNMEASURED
