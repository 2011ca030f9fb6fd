"""Checks the broker for `edgefare doctor`. It changes nothing, and fences no leader."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource, ConfigResourceType

from edgefare.adapters.finding import Finding
from edgefare.adapters.kafka.admin import CONFIGS, describe
from edgefare.adapters.kafka.connection import open_client, within
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError
from edgefare.daemon.wire.topics import INPUTS, Topic


def needed_operations(topic: Topic) -> set[str]:
    if topic is Topic.STATE:
        return {"READ", "WRITE"}
    return {"READ"} if topic in INPUTS else {"WRITE"}


def check_kafka(settings: Settings) -> Iterator[Finding]:
    try:
        with closing(open_client(KafkaAdminClient, settings)) as admin:
            yield Finding("ok", "Kafka", f"connected to {settings.kafka_servers}")
            yield from within(
                3 * settings.kafka_timeout_seconds, "check", lambda: list(_check(admin, settings))
            )
    except BusError as error:
        text, _, mend = str(error).partition("; ")
        yield Finding("fault", "Kafka", text, mend)


def _check(admin: Any, settings: Settings) -> Iterator[Finding]:
    found = describe(admin, settings, list(Topic))
    for topic in Topic:
        yield _check_topic(admin, settings, topic, found[topic])
    yield _check_transactions(admin, settings.transactional_id)


def _check_topic(admin: Any, settings: Settings, topic: Topic, found: dict) -> Finding:
    name = settings.topic(topic)
    subject, needed = f"topic {name}", needed_operations(topic)
    if found["error_code"] == errors.UnknownTopicOrPartitionError.errno:
        if settings.create_topics and _may_create(admin, name):
            return Finding("ok", subject, "is missing, and the daemon will create it")
        flags = " ".join(f"--config {key}={value}" for key, value in CONFIGS[topic].items())
        mend = f"kafka-topics.sh --create --topic {name} --partitions 1 {flags}"
        return Finding("fault", subject, "is missing, and the daemon may not create it", mend)
    if lacking := sorted(needed - set(found.get("authorized_operations") or ())):
        operations = " ".join(f"--operation {operation.title()}" for operation in lacking)
        mend = _grant(settings, f"{operations} --topic {name}")
        return Finding("fault", subject, f"no ACL allows {' or '.join(lacking)}", mend)
    configs = _configs(admin, name)
    for key in ("cleanup.policy", "message.timestamp.type", "compression.type"):
        wanted = CONFIGS[topic].get(key)
        if wanted and configs.get(key, wanted) != wanted:
            mend = f"kafka-configs.sh --alter --topic {name} --add-config {key}={wanted}"
            # Retention would delete the only copy of the state.
            level: Any = "fault" if topic is Topic.STATE else "warning"
            return Finding(level, subject, f"{key} is {configs[key]}, not {wanted}", mend)
    return Finding("ok", subject, f"allows {' and '.join(sorted(needed))}")


def _check_transactions(admin: Any, name: str) -> Finding:
    subject = f"transactional id {name}"
    try:
        admin.describe_transactions([name])
    except errors.TransactionalIdAuthorizationFailedError:
        mend = f"allow the daemon's user --operation Write --transactional-id {name}"
        return Finding("fault", subject, "no ACL allows it", mend)
    except errors.KafkaError:
        pass  # It has not been used yet.
    return Finding("ok", subject, "is visible; trying to write with it would fence the leader")


def _may_create(admin: Any, name: str) -> bool:
    outcome = admin.create_topics([name], validate_only=True, raise_errors=False)
    return not outcome["topics"][0]["error_code"]


def _configs(admin: Any, name: str) -> dict[str, str]:
    """Empty without the right to describe them, which the daemon does not need."""
    try:
        resource = ConfigResource(ConfigResourceType.TOPIC, name)
        found = admin.describe_configs([resource], config_filter="all")
    except errors.KafkaError:
        return {}
    return {key: entry["value"] for key, entry in found.get("topic", {}).get(name, {}).items()}


def _grant(settings: Settings, what: str) -> str:
    return f"kafka-acls.sh --add --allow-principal User:{settings.kafka_username or 'NAME'} {what}"
