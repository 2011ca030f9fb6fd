"""The records that the daemon publishes. Their JSON Schemas are made from these classes."""

from typing import Any, Literal

from msgspec import Struct

from edgefare.daemon.wire.events import Time


class Record(Struct, frozen=True):
    version: Literal[1]
    time: Time


class Price(Record, frozen=True):
    """A node's price for a vCPU-hour, or null if it is off. It holds until the next period."""

    period: int
    next_period_by: Time
    node: str
    active: bool
    price: float | None


class ServiceAllocation(Record, frozen=True):
    """What a service buys. `routing` is access point to node to vCPU; the rest is the cloud's."""

    period: int
    service: str
    vcpu: dict[str, float]
    prices: dict[str, float]
    cloud_vcpu: float
    cloud_price: float
    demand: dict[str, float]
    routing: dict[str, dict[str, float]]
    bill: float
    waived: bool
    unreachable: tuple[str, ...]


class RecordedPins(Struct, frozen=True):
    prices: dict[str, float]
    placed: list[tuple[str, str]]
    barred: list[tuple[str, str]]


class PeriodRecord(Record, frozen=True):
    """A period's plan, with all that it was made from."""

    period: int
    cause: str
    market: dict[str, Any]
    plan: dict[str, Any]
    previous: dict[str, Any] | None
    pins: RecordedPins
    scheme: str
    method: str
    solver: str
    time_limit: float
    period_hours: float


class Part(Record, frozen=True):
    """A piece of a large record: join the parts' `data` in order, then inflate it with zlib."""

    name: str
    sha256: str
    part: int
    parts: int
    data: bytes
