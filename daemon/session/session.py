"""One stretch of work on the bus, as leader or standby.

After any doubt (a failed commit, a lost Lease) the session is dropped, and the next one starts
from what Kafka holds. Memory, offsets, dead letters and a period's records are committed
together, so starting over neither loses nor repeats anything.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

from edgefare.daemon.planning.period import Period
from edgefare.daemon.ports import Clock
from edgefare.daemon.session.intake import Intake
from edgefare.daemon.session.journal import Journal, saved
from edgefare.daemon.settings import Settings
from edgefare.daemon.state.overlay import State
from edgefare.daemon.status import Status
from edgefare.daemon.wire.bus import Bus, Outgoing, Writer
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import Market

# Reading stops until this many are written, so a flood cannot fill the memory.
MAX_DEAD_LETTERS = 2000
DEAD_LETTER_DELAY_SECONDS = 1.0


class Session:
    def __init__(
        self,
        bus: Bus,
        file: Market,
        settings: Settings,
        status: Status,
        clock: Clock,
        *,
        writes: bool,
        proceed: Callable[[], None],
    ) -> None:
        """`proceed` raises when this replica must stop; it is asked before every write."""
        self._settings, self._status, self._clock, self._proceed = settings, status, clock, proceed
        self._writer: Writer | None = None
        with ExitStack() as resources:
            self._journal = resources.enter_context(closing(Journal(bus, settings)))
            self._journal.catch_up()
            if writes:
                self._journal.memory(clock.now())  # Refuses before fencing another market.
                proceed()
                self._writer = resources.enter_context(closing(bus.sole_writer()))
                self._journal.catch_up()  # The old leader could write until just now.
            self.state = State(file, self._journal.memory(clock.now()), settings)
            self.period = self._journal.period()
            self.intake = resources.enter_context(
                closing(Intake(bus, self.state, status, clock, self._after_batch))
            )
            self._resources = resources.pop_all()
        self._saved_at, self._saved_offsets = clock.now(), dict(self.intake.offsets)
        status.show(self.period)

    def follow_leader(self) -> None:
        if self._journal.follow():
            self.period = self._journal.period()
            self._status.show(self.period)

    def save(self, period: Period | None = None, published: Sequence[Outgoing] = ()) -> None:
        """Commit the memory and the dead letters, and with them a new `period` and `published`."""
        self._proceed()
        memory, intake = self.state.memory, self.intake
        memory.time = self._clock.now()
        memory.offsets = [(*place, offset) for place, offset in intake.offsets.items()]
        if self._writer:
            self._writer.write([*intake.dead_letters, *published, *saved(memory, period)])
        intake.dead_letters.clear()
        self._saved_at, self._saved_offsets = memory.time, dict(intake.offsets)
        if period:
            self.period = period
            self._status.show(period)

    def close(self) -> None:
        self._resources.close()

    def _after_batch(self) -> None:
        self._proceed()
        waited, letters = self._clock.now() - self._saved_at, len(self.intake.dead_letters)
        offsets = self.intake.offsets
        moved = {place[0] for place in offsets if offsets[place] != self._saved_offsets.get(place)}
        if (
            Topic.CONTROL in moved  # An operator is waiting to hear that it was taken.
            or letters >= MAX_DEAD_LETTERS
            or (letters and waited >= DEAD_LETTER_DELAY_SECONDS)
            or (moved and waited >= self._settings.checkpoint_seconds)
        ):
            self.save()
