"""The daemon's saved state: its memory, demand histories and last period, on a compacted topic."""

import logging
from datetime import UTC, datetime
from typing import Literal

import msgspec

from edgefare.daemon.demand.history import History
from edgefare.daemon.planning.period import Period
from edgefare.daemon.settings import Settings
from edgefare.daemon.state.memory import Memory
from edgefare.daemon.wire.bus import Bus, Incoming, Outgoing
from edgefare.daemon.wire.parts import Assembler, split
from edgefare.daemon.wire.reading import batches_to_end
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import InputError

log = logging.getLogger(__name__)

MEMORY, HISTORIES, PERIOD = "memory", "histories", "period"


class SavedHistories(msgspec.Struct):
    """Apart from the memory, as they are large and change only once a period."""

    version: Literal[1]
    by_service: dict[str, History]


def documents(memory: Memory, period: Period | None) -> dict[str, bytes]:
    found = {MEMORY: msgspec.json.encode(msgspec.structs.replace(memory, histories={}))}
    if memory.histories:
        found[HISTORIES] = msgspec.json.encode(SavedHistories(1, memory.histories))
    return found | ({PERIOD: period.document} if period else {})


def as_records(named: dict[str, bytes], now: float) -> list[Outgoing]:
    time = datetime.fromtimestamp(now, UTC)
    return [part for name, data in named.items() for part in split(Topic.STATE, name, data, time)]


def read_memory(document: bytes, settings: Settings) -> Memory:
    try:
        return msgspec.json.decode(document, type=Memory)
    except (ValueError, RecursionError) as error:
        topic = settings.topic(Topic.STATE)
        raise InputError(f"{topic}: this release cannot read the state: {error}") from None


class Journal:
    """Follows the topic, and keeps the newest of each document."""

    def __init__(self, bus: Bus, settings: Settings) -> None:
        self._settings = settings
        self._reader = bus.reader([Topic.STATE])
        self._assembler = Assembler()
        self._documents: dict[str, bytes] = {}

    def catch_up(self) -> None:
        if self._settings.dry_run and not self._reader.ends():
            return  # it creates no topics, and may be the first to run
        for batch in batches_to_end(self._reader):
            self._keep(batch)

    def follow(self) -> bool:
        """Take what has come, and return whether a period was among it."""
        return PERIOD in self._keep(self._reader.poll(0))

    def period(self) -> Period | None:
        document = self._documents.get(PERIOD)
        return Period.from_document(document) if document else None

    def memory(self, now: float) -> Memory:
        name, topic = self._settings.name, self._settings.topic(Topic.STATE)
        namespace = self._settings.namespace if self._settings.places else None
        if MEMORY not in self._documents:
            return Memory(version=1, time=now, market=name, since=now, namespace=namespace)
        memory = read_memory(self._documents[MEMORY], self._settings)
        if HISTORIES in self._documents:
            try:
                saved = msgspec.json.decode(self._documents[HISTORIES], type=SavedHistories)
                memory.histories = saved.by_service
            except ValueError as error:
                log.warning("the forecast starts anew, as its history cannot be read: %s", error)
        memory.namespace = memory.namespace or namespace
        if memory.market != name or namespace not in (None, memory.namespace):
            where = f" in the namespace {memory.namespace!r}" if memory.namespace else ""
            raise InputError(
                f"topic_prefix: {topic} belongs to the market {memory.market!r}{where}; "
                "give each market a prefix of its own"
            )
        return memory

    def close(self) -> None:
        self._reader.close()

    def _keep(self, batch: list[Incoming]) -> set[str]:
        whole = dict(filter(None, map(self._assembler.add, batch)))
        self._documents |= {
            name: whole[name] for name in whole.keys() & {MEMORY, HISTORIES, PERIOD}
        }
        return set(whole)
