"""Reading a topic up to where it ends now."""

from collections.abc import Iterator

from edgefare.daemon.wire.bus import Incoming, Offsets, Reader

POLL_SECONDS = 0.05
# A poll is silent about a dead broker, and asking for the ends is not.
QUIET_POLLS_BEFORE_ASKING = 40


def behind(reader: Reader, ends: Offsets) -> Offsets:
    """How many offsets each partition has left. Transaction markers count among them."""
    positions = reader.positions()
    return {place: max(0, end - positions.get(place, 0)) for place, end in ends.items()}


def batches_to_end(reader: Reader) -> Iterator[list[Incoming]]:
    """Batches, some of them empty, until all that had been written at the call has been read."""
    ends, quiet = reader.ends(), 0
    while any(behind(reader, ends).values()):
        batch = reader.poll(POLL_SECONDS)
        quiet = 0 if batch else quiet + 1
        if quiet > QUIET_POLLS_BEFORE_ASKING:
            ends, quiet = reader.ends(), 0
        yield batch
