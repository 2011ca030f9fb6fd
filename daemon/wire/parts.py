"""Carries documents that may be larger than one record."""

import hashlib
import zlib
from datetime import datetime

import msgspec

from edgefare.daemon.wire.bus import Incoming, Outgoing
from edgefare.daemon.wire.records import Part
from edgefare.daemon.wire.topics import Topic

# Brokers take 1 MiB by default, and base64 adds a third.
PART_BYTES = 600_000


def split(topic: Topic, name: str, document: bytes, time: datetime) -> list[Outgoing]:
    """The document itself under the key `name` if it fits, or else parts under `name/N`."""
    if len(document) <= PART_BYTES:
        return [Outgoing(topic, name, document)]
    packed = zlib.compress(document, 1)
    digest = hashlib.sha256(packed).hexdigest()
    pieces = [packed[start : start + PART_BYTES] for start in range(0, len(packed), PART_BYTES)]
    parts = [Part(1, time, name, digest, n, len(pieces), data) for n, data in enumerate(pieces)]
    return [Outgoing(topic, f"{name}/{part.part}", msgspec.json.encode(part)) for part in parts]


class Assembler:
    """Puts documents together again.

    A document's parts are written in one transaction to one partition, so they are adjacent.
    Compaction can leave the last parts of an older and longer one; those are dropped.
    """

    def __init__(self) -> None:
        self._parts: list[Part] = []

    def add(self, record: Incoming) -> tuple[str, bytes] | None:
        """The name and the document that this record completes, if it completes one."""
        if not record.key or not record.value:
            return None
        if b"/" not in record.key:
            return record.key.decode(errors="replace"), record.value
        try:
            part = msgspec.json.decode(record.value, type=Part)
        except (ValueError, RecursionError):
            return None
        if part.part == 0 or (self._parts and self._parts[0].sha256 != part.sha256):
            self._parts = []
        self._parts.append(part)
        if len(self._parts) < part.parts:
            return None
        packed, self._parts = b"".join(piece.data for piece in self._parts), []
        whole = hashlib.sha256(packed).hexdigest() == part.sha256
        return (part.name, zlib.decompress(packed)) if whole else None
