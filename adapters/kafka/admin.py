"""How the topics are set up, and creating those that are missing."""

import logging
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from kafka import KafkaAdminClient, errors

from edgefare.adapters.kafka.connection import open_client, within
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError
from edgefare.daemon.wire.topics import INPUTS, Topic

log = logging.getLogger(__name__)

DAY_MS = 86_400_000
# Only closed segments are compacted, and a starting daemon reads all of the state topic.
_COMPACTED = {"cleanup.policy": "compact", "segment.ms": "600000", "segment.bytes": "16777216"}
# A reader that is up to a day behind still sees every period whole.
_PUBLISHED = _COMPACTED | {"min.compaction.lag.ms": str(DAY_MS)}
# The broker's clock dates an event's arrival the same for every replica. Storing batches
# uncompressed has the broker refuse one that would inflate to more than it takes in a record.
_INPUT = {"message.timestamp.type": "LogAppendTime", "compression.type": "uncompressed"}
CONFIGS: dict[Topic, dict[str, str]] = {
    **dict.fromkeys(INPUTS, _INPUT),
    Topic.PRICES: _PUBLISHED,
    Topic.ALLOCATIONS: _PUBLISHED,
    Topic.STATE: _COMPACTED,
    Topic.PLANS: {"retention.ms": str(30 * DAY_MS)},
    Topic.DEAD_LETTERS: {"retention.ms": str(7 * DAY_MS), "retention.bytes": str(2**30)},
}


def describe(admin: Any, settings: Settings, topics: Sequence[Topic]) -> dict[Topic, dict]:
    names = {settings.topic(topic): topic for topic in topics}
    found = within(
        settings.kafka_timeout_seconds, "list the topics", lambda: admin.describe_topics([*names])
    )
    return {names[entry["name"]]: entry for entry in found}


def require_topics(settings: Settings, topics: Sequence[Topic], *, create: bool) -> None:
    with closing(open_client(KafkaAdminClient, settings)) as admin:
        codes = {topic: t["error_code"] for topic, t in describe(admin, settings, topics).items()}
        if denied := _with_code(codes, errors.TopicAuthorizationFailedError):
            raise BusError(
                f"no ACL allows {_names(settings, denied)}; `edgefare doctor` lists the ACLs"
            )
        if missing := _with_code(codes, errors.UnknownTopicOrPartitionError):
            if not create:
                raise BusError(
                    f"{settings.kafka_servers} has no topic {_names(settings, missing)}; "
                    "check topic_prefix, or let `edgefare run` create its topics"
                )
            _create(admin, settings, missing)


def _create(admin: Any, settings: Settings, topics: list[Topic]) -> None:
    wanted = {settings.topic(t): {"num_partitions": 1, "configs": CONFIGS[t]} for t in topics}

    def create() -> None:
        for outcome in admin.create_topics(wanted, raise_errors=False)["topics"]:
            fault = errors.for_code(outcome["error_code"])
            if fault not in (errors.NoError, errors.TopicAlreadyExistsError):
                raise fault(outcome["name"])
        admin.wait_for_topics([*wanted])

    within(2 * settings.kafka_timeout_seconds, "create the topics", create)
    log.info("created %s", _names(settings, topics))


def _with_code(codes: dict[Topic, int], error: Any) -> list[Topic]:
    return [topic for topic, code in codes.items() if code == error.errno]


def _names(settings: Settings, topics: list[Topic]) -> str:
    return ", ".join(sorted(map(settings.topic, topics)))
