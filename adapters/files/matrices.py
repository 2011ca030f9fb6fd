"""Measured delays: a matrix, with or without names, or a row for each pair."""

from collections import Counter
from collections.abc import Collection
from itertools import dropwhile

from edgefare.adapters.files.numbers import is_number
from edgefare.adapters.files.sites import listed
from edgefare.adapters.files.sources import Source
from edgefare.adapters.files.tables import Row, Sheet, Table, as_spelt_in
from edgefare.adapters.files.text import refusal
from edgefare.optimizer.model.errors import InputError

Delays = dict[str, dict[str, float]]

_UNMEASURED = ("", "-", "na", "n/a", "#n/a", "nan", "inf", "null")
_PAIR_COLUMNS = {
    "access_point": ("source", "from"),
    "node": ("target", "to"),
    "delay_ms": ("latency_ms", "rtt_ms", "delay", "latency", "rtt"),
}


def read_matrix(source: Source, names: Collection[str]) -> tuple[Delays, list[str]]:
    """Delays by row and column, and the columns. Without names, sites count from 1."""
    sheet = Sheet.read(source, names)
    try:
        table = sheet.table(_PAIR_COLUMNS, _PAIR_COLUMNS)
    except InputError:
        table, cells = _grid(sheet)
    else:
        cells = list(zip(table.rows, *map(table.cells, _PAIR_COLUMNS), strict=True))
    table.number_cells = (text for *_, text in cells)
    delays: Delays = {}
    for row, start, end, text in cells:
        if not start:
            raise refusal(table.place(row), "the row has no name")
        measured = delays.setdefault(start, {})
        if text.lower() in _UNMEASURED or (delay := table.number(row, end, text)) is None:
            continue
        if delay < 0:
            table.fault(row, end, f"is {delay:g}; leave the cell empty where there is no route")
        elif end in measured:
            table.fault(row, "", f"the delay from {start!r} to {end!r} is given twice")
        measured[end] = delay
    table.check()
    return delays, list(dict.fromkeys(end for _, _, end, _ in cells))


def _grid(sheet: Sheet) -> tuple[Table, list[tuple[Row, str, str, str]]]:
    delimiter, rows = sheet.plain_rows()
    rows = list(dropwhile(lambda row: not any(row.cells[1:]), rows))  # titles
    if not rows:
        raise refusal(sheet.source.file, "holds no matrix")
    while not any(row.cells[-1] for row in rows) and len(rows[0].cells) > 1:
        rows = [Row(row.line, row.cells[:-1] or [""]) for row in rows]
    table = Table(sheet.source, delimiter, rows[0], {})
    table.refuse_totals(rows)
    first, body = rows[0].cells, rows[1:]
    if all(map(_is_delay, first)) and first[0] and all(len(r.cells) <= len(first) for r in body):
        columns = [str(n + 1) for n in range(len(first))]
        body, row_names = rows, None
    else:
        widths = {len(row.cells) for row in body}
        has_corner = widths != {len(first) + 1}
        square = len(body) == len(first) and all(is_number(row.cells[0]) for row in body)
        if has_corner and square and first[0]:
            columns, row_names = first, None
        else:
            columns, row_names = first[has_corner:], [row.cells[0] for row in body]
            columns = as_spelt_in(set(row_names), columns)
            body = [Row(row.line, row.cells[1:]) for row in body]
    if not row_names and len(body) != len(columns):
        cause = f"has {len(body)} rows and {len(columns)} columns; make it square, or name both"
        raise refusal(sheet.source.file, cause)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        table.fault(rows[0], "", f"more than one column is called {listed(repeated)}")
    for row in body:
        if len(row.cells) != len(columns):
            table.fault(row, "", f"has {len(row.cells)} delays for {len(columns)} columns")
    table.check()
    return table, [
        (row, start, end, text)
        for row, start in zip(body, row_names or columns, strict=True)
        for end, text in zip(columns, row.cells, strict=True)
    ]


def _is_delay(cell: str) -> bool:
    return is_number(cell) or cell.lower() in _UNMEASURED
