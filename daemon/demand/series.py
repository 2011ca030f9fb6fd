"""The newest readings of demand, in the form in which they are saved."""

import math

from msgspec import Struct, field


class Stamped(Struct, array_like=True, gc=False):
    time: float
    """When its producer says that it was true."""
    arrived: float

    def outdates(self, time: float, arrived: float, horizon: float = math.inf) -> bool:
        """Whether an event with this stamp comes too late to replace what is held.

        What is held may come from a clock that runs ahead. It must not shut out an event whose
        own date is sound and lies after the held one's arrival. Nor must one that arrived after the
        `horizon`, the latest that it can be now, since the clock has then been set back.
        """
        if arrived <= horizon < self.arrived:
            return False
        return time < self.time and not self.arrived < time <= arrived + 0.001


class Bucket(Struct, array_like=True, gc=False):
    start: float
    total: float
    count: int
    peak: float
    times: list[float] = field(default_factory=list)
    """Of its first readings, so that a repeat of one is not counted again."""


class Series(Stamped, array_like=True, gc=False):
    """One service's demand at one access point."""

    vcpu: float
    buckets: list[Bucket] = field(default_factory=list)
