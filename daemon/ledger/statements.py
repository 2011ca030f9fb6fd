"""Sums usage records into one statement for each service."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from edgefare.daemon.wire.usage import Usage


@dataclass
class Line:
    """One node at one price in one period."""

    node: str
    period: int
    price: Decimal
    is_correction: bool
    """Of use before the statement's span."""
    start: datetime
    end: datetime
    vcpu_hours: Decimal = Decimal(0)

    @property
    def amount(self) -> Decimal:
        return self.vcpu_hours * self.price


@dataclass
class Statement:
    market: str
    service: str
    provider: str | None
    currency: str
    start: datetime
    end: datetime
    lines: list[Line] = field(default_factory=list)

    @property
    def total(self) -> Decimal:
        return sum((line.amount for line in self.lines), Decimal(0))


def statements(
    records: Iterable[Usage], start: datetime, end: datetime
) -> tuple[list[Statement], datetime | None]:
    """Of what was booked in the span, and the time up to which nothing more can be booked."""
    found: dict[tuple[str, str, str], Statement] = {}
    lines: dict[tuple, Line] = {}
    complete_to = None
    for record in records:
        complete_to = max(complete_to or record.end, record.end)
        account = record.service, record.provider or "", record.currency
        for charge in record.charges if start <= record.booked < end else ():
            if account not in found:
                parties = record.market, record.service, record.provider, record.currency
                found[account] = Statement(*parties, start, end)
            what = charge.node, charge.period, charge.price, record.start < start
            if (line := lines.get((account, what))) is None:
                line = lines[account, what] = Line(*what, record.start, record.end)
                found[account].lines.append(line)
            line.start, line.end = min(line.start, record.start), max(line.end, record.end)
            line.vcpu_hours += charge.vcpu_hours
    return [found[account] for account in sorted(found)], complete_to
