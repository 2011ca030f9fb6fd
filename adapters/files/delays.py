"""The unit of a network's delays: as a cell states it, or else its heading, or else the market."""

import re
import statistics
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

from edgefare.adapters.files.containers import log
from edgefare.adapters.files.numbers import scaled, split_unit
from edgefare.adapters.files.units import MILLISECONDS

_UNITS = ("ms", "s", "sec", "seconds", "us", "µs", "milliseconds", "microseconds")
_STATED = re.compile(rf"(?:^|[\s_(\[/])({'|'.join(_UNITS)})(?:$|[\s)\],;])", re.IGNORECASE)


def delay_headings(usual: Sequence[str]) -> tuple[str, ...]:
    """The usual headings, and after them those that state another unit."""
    return (*usual, *(f"{name}_{unit}" for name in ("delay", "latency", "rtt") for unit in _UNITS))


class DelayUnit:
    """Converts the delays of one file, and keeps those that it could only take to be in ms."""

    def __init__(self, file: str, stated: str | None) -> None:
        self.file, self.stated = file, stated
        self.assumed: list[float] = []

    def to_ms(self, delay: float, cell: str, heading: str) -> float:
        if not cell[-1:].isdigit() and split_unit(cell)[1]:
            return delay  # converted as it was read
        if unit := _unit_in(heading) or self.stated:
            return scaled(delay, MILLISECONDS.factor(unit) or Decimal(1))
        self.assumed += [delay] * (delay > 0)
        return delay

    def question(self, least_ms: float = 1) -> None:
        typical = statistics.median(self.assumed or [least_ms])
        if not least_ms <= typical < 2000:
            unit, name = ("s", "seconds") if typical < least_ms else ("us", "microseconds")
            log.warning(
                "%s: its delays are read as ms, and are typically %g; if they are in %s, state "
                "the unit: network.delay_unit: %s, or init --delay-unit %s (ms ends this warning)",
                *(self.file, typical, name, unit, unit),
            )


@lru_cache(maxsize=16)
def _unit_in(heading: str) -> str | None:
    found = _STATED.search(heading) if len(heading) > 2 else None
    # In capitals, US and S are more likely part of a name.
    return found[1].lower() if found and found[1] not in ("US", "S") else None
