"""The usual spellings of a time. Without a zone, a time is in UTC."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from dateutil import parser

_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(?:\d{4}|\d{2})(?!\d)")
# Abbreviations that mean one offset only; CST, IST and BST each mean several.
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONE_HOURS |= {"EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8}
_ZONE_HOURS |= {"PDT": -7, "AEST": 10, "AEDT": 11}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)


class Times:
    """Reads the times of one column, whose clear dates settle the order of day and month."""

    def __init__(self, cells: Iterable[str], day_first: bool | None = None) -> None:
        dates = [match for cell in set(cells) if (match := _DAY_AND_MONTH.search(cell))]
        orders = {True for date in dates if int(date[1]) > 12 or date[2] == "."}
        orders |= {False for date in dates if int(date[3]) > 12}
        self.day_first = orders.pop() if day_first is None and len(orders) == 1 else day_first

    def read(self, cell: str) -> datetime:
        """The cell's time in UTC, or a ValueError that gives the cause."""
        date = _DAY_AND_MONTH.search(cell)
        if date and self.day_first is None and int(date[1]) != int(date[3]):
            raise ValueError(
                f"{cell!r} may have the day or the month first; write dates as year-month-day"
            )
        try:
            time = _counted(cell) or _written(cell, bool(date and self.day_first))
            time = time.replace(tzinfo=time.tzinfo or UTC)
            if date and time.day != int(date[1 if self.day_first else 3]):
                raise ValueError
            return time.astimezone(UTC)
        except KeyError as zone:
            raise ValueError(f"the zone {zone} is not clear; write it as +01:00") from None
        except (ValueError, ArithmeticError, OSError):
            cause = f"should be a time such as 2026-03-01T09:30:00Z, not {cell[:60]!r}"
            raise ValueError(cause) from None


def _counted(cell: str) -> datetime | None:
    """Seconds to nanoseconds since 1970, or a spreadsheet's count of days."""
    match = re.fullmatch(r"(\d+)(?:[.,]\d*)?", cell)
    if not match or len(match[1]) in (8, 12, 14):  # 20260301, with or without a time of day
        return None
    count, digits = float(cell.replace(",", ".")), len(match[1])
    if digits == 5 and 30_000 < count < 70_000:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(count * 86_400))
    if digits not in (9, 10, 13, 16, 19):
        raise ValueError
    return datetime.fromtimestamp(count / 10 ** max(0, digits - 10), UTC)


def _written(cell: str, day_first: bool) -> datetime:
    if not cell.isdigit():
        try:
            return datetime.fromisoformat(cell)
        except ValueError:
            pass
    # dateutil would read GMT+1 as POSIX does, an hour behind.
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", cell[:100])
    first, second = (
        parser.parse(text, default=default, dayfirst=day_first, tzinfos=_zone)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    if first != second:  # part of the date came from the default
        raise ValueError
    return first


def _zone(name: str | None, offset: int | None) -> tzinfo:
    if offset is None:
        offset = 3600 * _ZONE_HOURS[name or "UTC"]
    return timezone(timedelta(seconds=offset))
