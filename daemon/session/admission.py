"""What an event must pass before it reaches the state: its time, and its topic's authority."""

from edgefare.daemon.state.overlay import State
from edgefare.daemon.wire import codec
from edgefare.daemon.wire.bus import Incoming
from edgefare.daemon.wire.dead_letters import Rejected
from edgefare.daemon.wire.events import Event
from edgefare.daemon.wire.topics import MEASURED_USE, SHARED, Topic, provider_of

# Every language's unset time lies before 1971: the years 1, 1601, 1753, 1900 and 1970.
YEAR_SECONDS = 365 * 86400


def admitted(record: Incoming, state: State, arrived: float) -> Event:
    """The record's event, or `Rejected`."""
    if fault := record.unreadable:
        raise Rejected("too-large" if fault.too_large else "malformed", fault.cause)
    event = codec.decode(record.topic, record.value, record.headers)
    # A replayed trace may count from 0, and then its clock does too.
    if event.time.year < 1971 and arrived - event.time.timestamp() > YEAR_SECONDS:
        raise Rejected("invalid", f"`time` is unset: it lies in the year {event.time.year}")
    name = getattr(event, "service", None)
    if name is None or record.topic in (Topic.CONTROL, MEASURED_USE):
        return event
    listed = state.listed.get(name)
    owner = listed.provider if listed else None
    if record.topic in SHARED:
        if owner:
            raise Rejected("forbidden", f"only its provider's own topic speaks for {name!r}")
    elif owner != (speaker := provider_of(record.topic)):
        # The same words whether or not the service exists, which is not the speaker's business.
        raise Rejected("forbidden", f"the provider {speaker} has no service {name!r}")
    return event
