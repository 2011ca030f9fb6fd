"""Events as bytes, and back."""

from collections.abc import Iterable

import msgspec

from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.dead_letters import Rejected
from edgefare.daemon.wire.events import EVENT_TYPES, ControlEvent, Demand, Event, NodeStatus
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import InputError

MAX_EVENT_BYTES = 256 * 1024

_DECODERS = {topic: msgspec.json.Decoder(kind) for topic, kind in EVENT_TYPES.items()}


def decode(topic: Topic, value: bytes | None) -> Event:
    if not value:
        raise Rejected("malformed", "the record has no value, or cannot be read")
    if len(value) > MAX_EVENT_BYTES:
        raise Rejected("too-large", f"{len(value):,} bytes; the limit is {MAX_EVENT_BYTES:,}")
    try:
        return _DECODERS[topic].decode(value)
    except msgspec.ValidationError as error:
        raise Rejected("invalid", str(error)) from None
    except msgspec.DecodeError as error:
        raise Rejected("malformed", str(error)) from None
    except UnicodeDecodeError:
        raise Rejected("malformed", "the value is not UTF-8") from None
    except RecursionError:
        raise Rejected("malformed", "the value is nested too deeply") from None


def encode(event: Event) -> Outgoing:
    """The event as a record for its topic, under its key."""
    value = msgspec.json.encode(event)
    if isinstance(event, Demand):
        return Outgoing(Topic.DEMAND, f"{event.service}/{event.access_point}", value)
    if isinstance(event, NodeStatus):
        return Outgoing(Topic.NODE_STATUS, event.node, value)
    subject = [getattr(event, part) for part in ("service", "node") if hasattr(event, part)]
    if isinstance(event, ControlEvent):
        key = "/".join([str(event.__struct_config__.tag), *subject])
        return Outgoing(Topic.CONTROL, key, value)
    return Outgoing(Topic.PROVIDER_PRICES, subject[0] if subject else "cloud", value)


def checked(events: Iterable[Event]) -> list[Outgoing]:
    """The events as records, or `InputError` for one whose form the daemon would reject."""
    records = []
    for event in events:
        record = encode(event)
        try:
            # JSON writes NaN as null, which would lift a limit or a pin.
            if decode(record.topic, record.value) != event:
                raise Rejected("invalid", "its numbers should be finite")
        except Rejected as rejection:
            raise InputError(f"{record.key}: {rejection}") from None
        records.append(record)
    return records
