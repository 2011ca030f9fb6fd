"""Why an event is rejected, and the record that says so."""

from typing import Literal

from edgefare.daemon.wire.records import Record

Reason = Literal["too-large", "malformed", "invalid", "unknown-name", "future", "limit"]


class Rejected(Exception):
    """An event that cannot be used. `reason` is one of a few, so that it can label a metric."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail[:500])
        self.reason = reason


class DeadLetter(Record, frozen=True):
    """A rejected event: where it is, why it was rejected, and its first bytes in base64."""

    topic: str
    partition: int
    offset: int
    reason: Reason
    detail: str
    size: int
    key: bytes | None
    value: bytes | None
