"""A provider's connection to the market's topics."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Self, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from edgefare.adapters.kafka import KafkaBus
from edgefare.adapters.settings_file import load_settings
from edgefare.daemon.wire import codec, events
from edgefare.daemon.wire.bus import Incoming, Reader, Writer
from edgefare.daemon.wire.reading import batches_to_end
from edgefare.daemon.wire.records import Price, ServiceAllocation
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import InputError

Record = TypeVar("Record", Price, ServiceAllocation)


class Client:
    """Calls raise `BusError` if Kafka fails them, and `InputError` for what it would reject."""

    def __init__(
        self,
        kafka_servers: str | None = None,
        *,
        topic_prefix: str | None = None,
        config: Path | str | None = None,
    ) -> None:
        """TLS, SASL and all that is not given come from `EDGEFARE_*` or the `config` file."""
        flags = {"kafka_servers": kafka_servers, "topic_prefix": topic_prefix}
        self._settings = load_settings(config, flags)
        self._writers: dict[Topic, Writer] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def publish_demand(self, service: str, vcpu: Mapping[str, float]) -> None:
        """The vCPU wanted at each access point. One that is left out keeps its last value."""
        now = datetime.now(UTC)
        wanted = [events.Demand(1, now, service, point, float(vcpu[point])) for point in vcpu]
        self._publish(Topic.DEMAND, *wanted)

    def publish_terms(
        self,
        service: str,
        *,
        delay_penalty: float | UnsetType = UNSET,
        budget: float | UnsetType | None = UNSET,
        max_delay_ms: float | UnsetType | None = UNSET,
    ) -> None:
        """What is left out stays as it is, and None lifts a limit."""
        now = datetime.now(UTC)
        terms = events.ServiceTerms(1, now, service, delay_penalty, budget, max_delay_ms)
        self._publish(Topic.PROVIDER_PRICES, terms)

    def join(
        self,
        service: str,
        *,
        delay_penalty: float,
        size_gb: float,
        budget: float | None = None,
        max_delay_ms: float | None = None,
    ) -> None:
        now = datetime.now(UTC)
        joining = events.ServiceJoin(1, now, service, delay_penalty, size_gb, budget, max_delay_ms)
        self._publish(Topic.PROVIDER_PRICES, joining)

    def leave(self, service: str) -> None:
        self._publish(Topic.PROVIDER_PRICES, events.ServiceLeave(1, datetime.now(UTC), service))

    def prices(self, *, follow: bool = False) -> Iterator[Price]:
        """Each node's price now, and with `follow` each new one as it is published."""
        return self._records(Topic.PRICES, Price, follow)

    def allocations(self, service: str, *, follow: bool = False) -> Iterator[ServiceAllocation]:
        """What the service buys now, if it has been planned, and with `follow` each change."""
        records = self._records(Topic.ALLOCATIONS, ServiceAllocation, follow)
        return (record for record in records if record.service == service)

    def _bus(self, topic: Topic) -> KafkaBus:
        return KafkaBus(self._settings, [topic], create=False)

    def _publish(self, topic: Topic, *told: events.Event) -> None:
        records = codec.checked(told)
        if topic not in self._writers:
            self._writers[topic] = self._bus(topic).writer()
        try:
            self._writers[topic].write(records)
        except OSError:
            self.close()  # The next call connects anew.
            raise

    def _records(self, topic: Topic, kind: type[Record], follow: bool) -> Iterator[Record]:
        with closing(self._bus(topic).reader([topic])) as reader:
            for record in _newest_then_new(reader, follow):
                try:
                    if record.value:
                        yield msgspec.json.decode(record.value, type=kind)
                except msgspec.DecodeError as error:
                    place = f"{self._settings.topic(topic)}, offset {record.offset}"
                    raise InputError(f"{place}: cannot be read: {error}") from None


def _newest_then_new(reader: Reader, follow: bool) -> Iterator[Incoming]:
    yield from {r.key: r for batch in batches_to_end(reader) for r in batch}.values()
    while follow:
        yield from reader.poll(0.5)
