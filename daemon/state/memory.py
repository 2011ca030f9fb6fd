"""All that the daemon remembers besides its last plan, in the form in which it is saved."""

from typing import Any, Literal

from msgspec import Struct, field

from edgefare.daemon.state.positions import Positions


class Stamped(Struct, array_like=True, gc=False):
    time: float
    """When its producer says that it was true."""
    arrived: float

    def outdates(self, time: float, arrived: float) -> bool:
        """Whether an event with this stamp comes too late to replace what is held.

        What is held may come from a clock that runs ahead. It must not shut out an event whose
        own date is sound and lies after the held one's arrival.
        """
        return time < self.time and not self.arrived < time <= arrived + 0.001


class Fact(Stamped, array_like=True, gc=False):
    """One field, as the newest event has set it."""

    value: Any
    replaces: Any = None
    """What the market file said then. Once the file says otherwise, the file is the newer word."""


class Bucket(Struct, array_like=True, gc=False):
    start: float
    total: float
    count: int
    peak: float


class Series(Stamped, array_like=True, gc=False):
    """One service's demand at one access point."""

    vcpu: float
    buckets: list[Bucket] = field(default_factory=list)


class Outage(Struct):
    """A node's recent failures."""

    failed_at: float
    failures: int = 1
    up_since: float | None = None


class Backoff(Struct):
    until: float
    failures: int


Facts = dict[str, Fact]


class Memory(Positions, kw_only=True):
    version: Literal[1]
    time: float
    market: str
    since: float
    """When this market first ran: the age of the demand that only the market file gives."""
    namespace: str | None = None
    """Where its Lease is, once it has placed."""
    demand: dict[str, dict[str, Series]] = field(default_factory=dict)
    platform: Facts = field(default_factory=dict)
    nodes: dict[str, Facts] = field(default_factory=dict)
    delays: dict[str, Facts] = field(default_factory=dict)
    """By node, then by access point."""
    services: dict[str, Facts] = field(default_factory=dict)
    placement_pins: dict[str, Facts] = field(default_factory=dict)
    """By service, then by node."""
    outages: dict[str, Outage] = field(default_factory=dict)
    backoffs: dict[str, dict[str, Backoff]] = field(default_factory=dict)
    """By service, then by node."""
    requests: int = 0
    """How many times an operator's event has called for a plan."""
    requests_served: int = 0
