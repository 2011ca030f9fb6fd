"""Readers and writers. There are no consumer groups: offsets are saved with the daemon's state."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition, errors

from edgefare.adapters.kafka.admin import require_topics
from edgefare.adapters.kafka.connection import open_client, translated, within
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError, Incoming, Offsets, Outgoing
from edgefare.daemon.wire.topics import Topic

LOG_APPEND_TIME = 1
BATCH_RECORDS = 1000
# The parts of a large document must follow one another.
SINGLE_PARTITION = (Topic.STATE, Topic.PLANS)


class KafkaBus:
    def __init__(self, settings: Settings, topics: Sequence[Topic], *, create: bool) -> None:
        """`topics` must exist before anything is read or written. Any other may be missing."""
        self._settings, self._unchecked, self._create = settings, topics, create

    def connect(self) -> None:
        require_topics(self._settings, self._unchecked, create=self._create)
        self._unchecked = ()

    def reader(self, topics: Sequence[Topic], start: Offsets | None = None) -> "KafkaReader":
        self._check()
        return KafkaReader(self._settings, topics, start or {})

    def writer(self) -> "KafkaWriter":
        self._check()
        return KafkaWriter(self._settings, None)

    def sole_writer(self) -> "KafkaWriter":
        self._check()
        return KafkaWriter(self._settings, self._settings.transactional_id)

    def _check(self) -> None:
        if self._unchecked:
            self.connect()


class KafkaReader:
    def __init__(self, settings: Settings, topics: Sequence[Topic], start: Offsets) -> None:
        self._topics = {settings.topic(topic): topic for topic in topics}
        self._timeout = settings.kafka_timeout_seconds
        self._partitions: list[Any] = []
        with ExitStack() as clients:
            self._consumer = clients.enter_context(_consumer(settings))
            # A connection answers in order, so questions would wait behind an idle fetch.
            self._scout = clients.enter_context(_consumer(settings))
            self._assign(self._discover(), start)
            self._clients = clients.pop_all()

    def poll(self, seconds: float) -> list[Incoming]:
        with translated("read"):
            try:
                batches = self._consumer.poll(timeout_ms=seconds * 1000)
            except errors.CorruptRecordError as error:
                if "invalid record structure" not in str(error):
                    raise
                return [self._step_over()]
        return [
            Incoming(
                self._topics[place.topic],
                place.partition,
                record.offset,
                record.key,
                record.value,
                record.timestamp / 1000 if record.timestamp_type == LOG_APPEND_TIME else None,
            )
            for place, records in batches.items()
            for record in records
        ]

    def positions(self) -> Offsets:
        with translated("find the reading position"):
            found = {p: self._consumer.position(p, self._timeout * 1000) for p in self._partitions}
        if None in found.values():
            raise BusError("could not find the reading position")
        return {self._place(partition): offset for partition, offset in found.items()}

    def ends(self) -> Offsets:
        if (partitions := self._discover()) != self._partitions:
            self._assign(partitions, self.positions())
        return {self._place(partition): end for partition, end in self._end_offsets().items()}

    def close(self) -> None:
        self._clients.close()

    def _step_over(self) -> Incoming:
        """An empty record for one that the library cannot parse, or cannot reach in its batch.

        A header whose name is not UTF-8 is enough, and would otherwise block the partition.
        """
        partition = self._consumer._fetcher._next_partition_records.topic_partition
        place = self._place(partition)
        offset = self.positions()[place]
        self._consumer.seek(partition, offset + 1)
        return Incoming(*place, offset, None, None, None)

    def _discover(self) -> list[Any]:
        def partitions() -> list[Any]:
            numbers = {name: self._scout.partitions_for_topic(name) for name in self._topics}
            return [TopicPartition(name, n) for name in numbers for n in sorted(numbers[name])]

        return within(self._timeout, "list the partitions", partitions)

    def _assign(self, partitions: list[Any], start: Offsets) -> None:
        self._partitions = partitions
        self._consumer.assign(partitions)
        for partition, end in self._end_offsets().items():
            offset = start.get(self._place(partition))
            # An offset past the end belongs to a topic that was deleted and made again.
            if offset is None or offset > end:
                self._consumer.seek_to_beginning(partition)
            else:
                self._consumer.seek(partition, offset)

    def _end_offsets(self) -> dict[Any, int]:
        with translated("reach the broker"):
            return self._scout.end_offsets(self._partitions) if self._partitions else {}

    def _place(self, partition: Any) -> tuple[Topic, int]:
        return self._topics[partition.topic], partition.partition


@contextmanager
def _consumer(settings: Settings) -> Iterator[Any]:
    consumer = open_client(
        KafkaConsumer,
        settings,
        isolation_level="read_committed",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        allow_auto_create_topics=False,
        max_poll_records=BATCH_RECORDS,
        fetch_max_bytes=4 * 2**20,
        metrics_enabled=False,
    )
    try:
        yield consumer
    finally:
        with suppress(errors.KafkaError):
            consumer.close(autocommit=False, timeout_ms=1000)


class KafkaWriter:
    def __init__(self, settings: Settings, transactional_id: str | None) -> None:
        self._settings, self._atomic = settings, transactional_id is not None
        timeout_ms = int(settings.kafka_timeout_seconds * 1000)
        self._producer = open_client(
            KafkaProducer,
            settings,
            transactional_id=transactional_id,
            transaction_timeout_ms=3 * timeout_ms,
            delivery_timeout_ms=2 * timeout_ms,
            max_block_ms=2 * timeout_ms,
            retry_backoff_ms=20,
            linger_ms=20,
            batch_size=2**18,
            allow_auto_create_topics=False,
            metrics_enabled=False,
        )
        try:
            if self._atomic:
                with translated("take over the transactions"):
                    self._producer.init_transactions()
        except BaseException:
            self.close()
            raise

    def write(self, records: Sequence[Outgoing]) -> None:
        seconds = self._settings.kafka_timeout_seconds * (1 + len(records) / 10_000)
        within(seconds, "publish", lambda: self._write(records))

    def close(self) -> None:
        try:
            self._producer.close(timeout=0.5)
        except errors.KafkaError:
            # With records in hand, `close` gives up before it has stopped the sending thread.
            self._producer._sender.force_close()
            self._producer._closed = True

    def _write(self, records: Sequence[Outgoing]) -> None:
        producer = self._producer
        if self._atomic:
            producer.begin_transaction()
        receipts = [
            producer.send(
                self._settings.topic(record.topic),
                key=record.key.encode(),
                value=record.value,
                partition=0 if record.topic in SINGLE_PARTITION else None,
            )
            for record in records
        ]
        producer.flush(self._settings.kafka_timeout_seconds)
        for receipt in receipts:
            receipt.get(0)
        if self._atomic:
            producer.commit_transaction()
