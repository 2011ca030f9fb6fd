"""The ledger's records, and the rule by which they are metered. Providers check bills by it too."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import zip_longest
from typing import Self

from msgspec import Struct

from edgefare.daemon.wire.events import Time
from edgefare.daemon.wire.records import Record, ServiceAllocation

SECOND = 10**6
"""Times are whole microseconds since 1970, so that spans add up exactly."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_VCPU, _NINE_PLACES = Decimal("1e-6"), Decimal("1e-9")


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)


def moment(time: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time)


class Charge(Struct, frozen=True):
    """Use of one node at one price. `amount` is the product of the two before it, unrounded."""

    node: str
    period: int
    vcpu_hours: Decimal
    price: Decimal
    amount: Decimal

    @classmethod
    def of(cls, node: str, period: int, vcpu: float, span: int, price: float) -> Self:
        hours = (Decimal(repr(vcpu)).quantize(_VCPU) * span / (3600 * SECOND)).quantize(
            _NINE_PLACES
        )
        rate = Decimal(repr(price)).quantize(_NINE_PLACES).normalize()
        return cls(node, period, hours, rate, hours * rate)


class Rules(Struct, frozen=True):
    slot_seconds: int
    hold_seconds: float
    """A reading of demand counts for this long at most."""
    late_seconds: float
    """One that reaches Kafka later than this after its own time does not count."""


class Usage(Record, frozen=True, omit_defaults=True):
    """What a service used from `start` to `end`. A correction holds the change to that."""

    market: str
    service: str
    start: Time
    end: Time
    booked: Time
    currency: str
    charges: tuple[Charge, ...]
    rules: Rules | None = None
    provider: str | None = None
    correction: bool = False

    @property
    def amount(self) -> Decimal:
        return sum((charge.amount for charge in self.charges), Decimal(0))


class Tariff(Struct, array_like=True):
    """What metering needs of an allocation."""

    since: int
    period: int
    prices: dict[str, float]
    held: dict[str, float]
    shares: dict[str, dict[str, float]]
    """By node and access point, the share of the demand that is routed there."""

    @classmethod
    def of(cls, allocation: ServiceAllocation) -> Self:
        assert allocation.published
        shares: dict[str, dict[str, float]] = {}
        for point, flows in allocation.routing.items():
            for node, vcpu in flows.items() if allocation.demand.get(point) else ():
                shares.setdefault(node, {})[point] = vcpu / allocation.demand[point]
        held = allocation.vcpu if allocation.quota is None else allocation.quota
        since = microseconds(allocation.published)
        return cls(since, allocation.period, allocation.prices, held, shares)


Readings = Mapping[str, Sequence[tuple[int, float]]]
"""By access point, times and vCPU in order."""


def metered(
    start: int, rules: Rules, readings: Readings, tariffs: Sequence[Tariff]
) -> list[Charge]:
    """One slot. Each access point's last reading before its end stands for all of it."""
    end, demand = start + rules.slot_seconds * SECOND, {}
    for point, series in readings.items():
        time, vcpu = next((each for each in reversed(series) if each[0] < end), (0, 0.0))
        demand[point] = vcpu if start - time <= rules.hold_seconds * SECOND else 0.0
    charges = []
    for tariff, following in zip_longest(tariffs, tariffs[1:]):
        span = min(following.since if following else end, end) - max(tariff.since, start)
        for node, shares in tariff.shares.items() if span > 0 else ():
            routed = math.fsum(share * demand.get(point, 0.0) for point, share in shares.items())
            vcpu = min(routed, tariff.held[node])
            charges.append(Charge.of(node, tariff.period, vcpu, span, tariff.prices[node]))
    return netted(charges)


def netted(charges: Sequence[Charge], less: Sequence[Charge] = ()) -> list[Charge]:
    """One charge for each period, node and price, where that is not nothing."""
    hours: dict[tuple[int, str, Decimal], Decimal] = {}
    for sign, some in ((1, charges), (-1, less)):
        for charge in some:
            key = charge.period, charge.node, charge.price
            hours[key] = hours.get(key, Decimal(0)) + sign * charge.vcpu_hours
    return [
        Charge(node, period, used, price, used * price)
        for (period, node, price), used in sorted(hours.items())
        if used
    ]
