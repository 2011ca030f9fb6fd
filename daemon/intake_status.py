"""What reading the input topics shows of itself, and what must outlast a session."""

import secrets
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

from edgefare.daemon.wire.bus import Offsets, Place
from edgefare.daemon.wire.dead_letters import Reason
from edgefare.daemon.wire.topics import INPUTS


def zeros(*keys: object) -> Counter:
    # All keys exist from the start: a reader in another thread never sees the size change,
    # and Prometheus sees the first increase.
    return Counter(dict.fromkeys(keys, 0))


def _kept(counts: Counter, keys: Sequence[object]) -> Counter:
    return Counter({key: counts[key] for key in keys})


@dataclass(kw_only=True)
class IntakeStatus:
    lag: dict[str, int] = field(default_factory=dict)
    uncommitted: dict[str, int] = field(default_factory=dict)
    """The part of the lag that lies in or behind an open transaction."""
    readable: dict[str, bool] = field(default_factory=dict)
    writable: dict[str, bool] = field(default_factory=dict)
    throttled: dict[str, bool] = field(default_factory=dict)
    counted: Offsets = field(default_factory=dict)
    """How far events have been counted. A new session reads some of them again."""
    last_gaps: dict[tuple[Place, bool], object] = field(default_factory=dict)
    """What tells each partition's last gaps apart, as a new session may meet them again."""
    accepted: Counter = field(default_factory=Counter)
    ignored: Counter = field(default_factory=Counter)
    rejected: Counter = field(default_factory=Counter)
    gaps: Counter = field(default_factory=Counter)
    lost: Counter = field(default_factory=Counter)

    process: str = field(default_factory=lambda: secrets.token_hex(8))
    wrote_last: bool = False
    """This process has saved the state, and has not stood by since."""
    displaced_at: tuple[float, ...] = ()
    """When it has found another's state in place of its own."""
    rests: dict[str, tuple[float, int]] = field(default_factory=dict)
    """Providers' topics that failed a commit: until when they are left out, and how often."""

    def __post_init__(self) -> None:
        self.count_for(INPUTS)

    def count_for(self, topics: Sequence[str]) -> None:
        """Keep a count for each of these topics, and for no other."""
        self.accepted, self.ignored = _kept(self.accepted, topics), _kept(self.ignored, topics)
        self.gaps, self.lost = _kept(self.gaps, topics), _kept(self.lost, topics)
        self.rejected = _kept(self.rejected, [(t, r) for t in topics for r in get_args(Reason)])
