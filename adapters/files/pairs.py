"""Lists of measured delays with a row for each pair, and how they are told from a matrix."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile, permutations

from edgefare.adapters.files.containers import log, refusal
from edgefare.adapters.files.delays import EXTREME, SOURCES, TARGETS, TYPICAL, is_delay
from edgefare.adapters.files.numbers import Numbers, split_unit
from edgefare.adapters.files.tables import REMARKS, Row, Sheet, Table, key
from edgefare.optimizer.model.errors import InputError

_ENDS = {"from": ("access_point", *SOURCES), "to": ("node", *TARGETS)}
_DELAYS = {"delay_ms": (*TYPICAL, "time_ms", *EXTREME)}
_UNNAMED_VALUES = ("value", "weight")
_DELAY_KEYS = frozenset(map(key, _DELAYS["delay_ms"]))
_TIME = re.compile(
    r"\d{1,4}([./-])\d\d?\1\d{2,4}($|[ T,])|\d\d?:\d\d(:\d\d)?$|1\d{9}(\d{3})?($|\.)"
)
_HEADER = "head it with from, to, delay_ms"


def pair_table(sheet: Sheet) -> Table | None:
    """With the columns `from`, `to` and `delay_ms`. None if the file is no list of pairs."""
    table = _by_headings(sheet) or _by_shape(sheet)
    if table:
        heading = table.heading("delay_ms")
        if key(heading) in map(key, EXTREME):
            text = "%s: has no mean or median, so its delays are those of %r"
            log.warning(text, sheet.source.file, heading)
    return table


def _by_headings(sheet: Sheet) -> Table | None:
    try:
        table = sheet.table(_ENDS | _DELAYS, _ENDS)
    except InputError:
        return None
    if "delay_ms" not in table.columns:
        values = [n for n, h in table.other_headings().items() if key(h) in _UNNAMED_VALUES]
        if not values:
            raise InputError([table.missing("delay_ms")])
        table.columns["delay_ms"] = values[0]
    return table


def _by_shape(sheet: Sheet) -> Table | None:
    """Two columns of sites and then delays, under headings that are not known, or under none."""
    delimiter, rows = sheet.plain_rows()
    rows = list(dropwhile(lambda row: not any(row.cells[1:]), rows))
    if not rows or any(len(row.cells) != len(rows[0].cells) for row in rows):
        return None
    first = rows[0].cells
    headed = not is_delay(next(filter(None, reversed(first))))
    headed = headed or any(key(cell) in _DELAY_KEYS for cell in first[2:])
    body = rows[headed:]
    columns = [
        n
        for n in range(len(first))
        if any(row.cells[n] for row in body) and not (headed and key(first[n]) in REMARKS)
        if not all(_TIME.match(row.cells[n]) for row in body)
    ]
    stated = [n for n in columns if headed and key(first[n]) in _DELAY_KEYS]
    columns.sort(key=lambda n: n in stated)
    ends, values = columns[:2], columns[2:]
    if not values or (headed and not all(first[n] for n in ends)):
        return None
    starts, targets = ([row.cells[n] for row in body] for n in ends)
    named = not any(all(map(is_delay, cells)) for cells in (starts, targets))
    named = named and 2 * sum(map(is_delay, targets)) < len(targets)
    numbered = all(cell.isascii() and cell.isdigit() for cell in starts + targets)
    if stated:
        delay = next(n for h in _DELAYS["delay_ms"] for n in stated if key(first[n]) == key(h))
    else:
        delay = _middle(body, values, delimiter)
    if delay < 0 and named:
        raise refusal(sheet.source.file, f"lists pairs, but which column is the delay? {_HEADER}")
    if delay < 0 or not (named or numbered):
        return None
    if not named and not stated:
        # Under a header, a first column without repeats names the rows of a matrix.
        if (headed and len({*starts}) == len(starts)) or not _are_ids(body, ends, delay):
            return None
        log.warning(
            "%s: is read as a list of pairs of numbered sites; if it is a matrix, name its rows "
            "and columns; if not, %s",
            *(sheet.source.file, _HEADER),
        )
    header = rows[0] if headed else Row(0, [f"column {n + 1}" for n in range(len(first))])
    table = Table(sheet.source, delimiter, header, {"from": ends[0], "to": ends[1]})
    table.columns["delay_ms"] = delay
    table.fill(body)
    return table


def _middle(rows: list[Row], columns: Sequence[int], delimiter: str) -> int:
    """The only column, or the mean among ping's minimum, mean and maximum. Otherwise -1."""
    if len(columns) == 1:
        return columns[0]
    if len(columns) not in (3, 4):  # ping's fourth figure is the deviation
        return -1
    numbers = Numbers((row.cells[n] for row in rows for n in columns), delimiter)
    figures = []
    for row in rows:
        with suppress(ValueError):
            figures.append({n: numbers.read(split_unit(row.cells[n])[0]) for n in columns[:3]})
    means = [
        mean
        for low, mean, high in permutations(columns[:3])
        if figures and all(row[low] <= row[mean] <= row[high] for row in figures)
    ]
    return columns[1] if columns[1] in means else next(iter(means), -1)


def _are_ids(rows: list[Row], ends: Sequence[int], delay: int) -> bool:
    """Whether two columns of whole numbers number sites, where a matrix would hold delays."""
    cells = [row.cells for row in rows]
    if len(cells) == len(cells[0]):
        zero_diagonal = all(not row[n].strip("0.,") for n, row in enumerate(cells))
        if zero_diagonal or cells == [list(column) for column in zip(*cells, strict=True)]:
            return False
    pairs = {(row[ends[0]].lstrip("0"), row[ends[1]].lstrip("0")) for row in cells}
    starts, targets = ({int(end[:18] or 0) for end in side} for side in zip(*pairs, strict=True))
    ids, delays = starts | targets, [row[delay] for row in cells]
    counted = min(ids) <= 1 and max(ids) - min(ids) + 1 == len(ids)
    whole = [int(text[:18]) for text in delays if text.isdecimal()]
    unlike_ids = 2 * sum(number <= max(ids) for number in whole) <= len(delays)
    fractional = 2 * len(whole) < len(delays)
    shared = 2 * len(starts & targets) >= min(len(starts), len(targets))
    # Every pair of the sites, at least one way.
    complete = len(ids) > 3 and len({frozenset(p) for p in pairs if p[0] != p[1]}) == (
        len(ids) * (len(ids) - 1) // 2
    )
    recurring = shared or 2 * len(starts) <= len(cells)
    return complete or (counted and unlike_ids) or (fractional and recurring)
