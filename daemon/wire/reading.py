"""Reading a topic up to where it ends now."""

from collections.abc import Iterator, Mapping

from edgefare.daemon.wire.bus import BusError, Incoming, Offsets, Reader

POLL_SECONDS = 0.05
# A poll is silent about a dead broker, and asking for the ends is not.
QUIET_POLLS_BEFORE_ASKING = 40
ROUNDS_OF_PATIENCE = 3


def behind(reader: Reader, ends: Offsets) -> Offsets:
    """How many offsets each partition has left. Transaction markers count among them."""
    positions = reader.positions()
    return {place: max(0, end - positions.get(place, 0)) for place, end in ends.items()}


def batches_to_end(
    reader: Reader, limits: Mapping[str, int] | None = None, ends: Offsets | None = None
) -> Iterator[list[Incoming]]:
    """Batches, some of them empty, until all that had been written at the call has been read.

    The daemon writes to partition 0, so only a fault there is waited for, and then raised.
    `limits` are those of each poll. With `ends`, it need not ask where the topics end.
    """
    ends, quiet, rounds = ends or reader.ends(), 0, 0
    while True:
        faults = reader.faults()
        stuck = [fault for (_, partition), fault in faults.items() if partition == 0]
        left = behind(reader, ends)
        if not stuck and not any(left[place] for place in left.keys() - faults.keys()):
            if not rounds:
                return
            ends, rounds = reader.ends(), 0  # The last survey left a partition out.
            continue
        rounds = rounds or bool(stuck)
        if stuck and rounds > ROUNDS_OF_PATIENCE:
            raise BusError(f"could not read: {stuck[0]}")
        batch = reader.poll(POLL_SECONDS, limits)
        quiet = 0 if batch else quiet + 1
        if quiet > QUIET_POLLS_BEFORE_ASKING:
            ends, quiet, rounds = reader.ends(), 0, rounds + bool(stuck)
        yield batch


def up_to_weight(records: Iterator[Incoming], limit: int) -> list[Incoming]:
    """The next records, until they weigh `limit` or more."""
    taken = []
    while limit > 0 and (record := next(records, None)):
        taken.append(record)
        limit -= record.weight()
    return taken
