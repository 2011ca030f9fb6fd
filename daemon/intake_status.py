"""What reading the input topics shows of itself."""

from collections import Counter
from dataclasses import dataclass, field
from typing import get_args

from edgefare.daemon.wire.bus import Offsets
from edgefare.daemon.wire.dead_letters import Reason
from edgefare.daemon.wire.topics import INPUTS


def zeros(*keys: object) -> Counter:
    # All keys exist from the start: a reader in another thread never sees the size change,
    # and Prometheus sees the first increase.
    return Counter(dict.fromkeys(keys, 0))


@dataclass(kw_only=True)
class IntakeStatus:
    lag: dict[str, int] = field(default_factory=dict)
    counted: Offsets = field(default_factory=dict)
    """How far events have been counted. A new session reads some of them again."""
    accepted: Counter = field(default_factory=lambda: zeros(*INPUTS))
    ignored: Counter = field(default_factory=lambda: zeros(*INPUTS))
    rejected: Counter = field(
        default_factory=lambda: zeros(*((t, r) for t in INPUTS for r in get_args(Reason)))
    )
