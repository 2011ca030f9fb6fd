"""Meters a service again from its own demand and allocations, and compares that with its bill."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from edgefare.daemon.wire.events import Demand
from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.daemon.wire.usage import (
    SECOND,
    Charge,
    Rules,
    Tariff,
    Usage,
    metered,
    microseconds,
    netted,
)


class BillCheck(NamedTuple):
    billed: Decimal
    expected: Decimal
    disputed: list[datetime]
    """The starts of the slots whose charges differ."""

    @property
    def agrees(self) -> bool:
        return not self.disputed


def check_bill(
    usage: Iterable[Usage],
    demand: Iterable[tuple[Demand, float]],
    allocations: Iterable[ServiceAllocation],
) -> BillCheck:
    """All of one service. Each demand event comes with the time at which Kafka took it."""
    tariffs = [Tariff.of(each) for each in allocations if each.published]
    told = sorted(demand, key=lambda each: each[0].time)
    charged: dict[tuple[datetime, Rules], list[Charge]] = {}
    for record in usage:
        assert record.rules
        charged.setdefault((record.start, record.rules), []).extend(record.charges)
    billed, expected, disputed, position = Decimal(0), Decimal(0), [], 0
    latest: dict[str, list[tuple[int, float]]] = {}
    for (start, rules), charges in sorted(charged.items(), key=lambda item: item[0][0]):
        begins = microseconds(start)
        end = begins + rules.slot_seconds * SECOND
        while position < len(told) and (time := microseconds(told[position][0].time)) < end:
            event, arrived = told[position]
            if arrived - time / SECOND <= rules.late_seconds:
                latest[event.access_point] = [(time, event.vcpu)]
            position += 1
        while tariffs[1:] and tariffs[1].since <= begins:
            del tariffs[0]
        due = metered(begins, rules, latest, tariffs)
        billed += sum(charge.amount for charge in charges)
        expected += sum(charge.amount for charge in due)
        disputed += [start] * bool(netted(charges, less=due))
    return BillCheck(billed, expected, disputed)
