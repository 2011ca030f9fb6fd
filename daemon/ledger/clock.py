"""The time by which the ledger meters: the time of day, except just after that was set."""

from edgefare.daemon.ledger.accounts import Ledger
from edgefare.daemon.ports import Clock
from edgefare.daemon.wire.usage import SECOND

# The ledger follows a smaller step of the clock without a word.
MAX_STEP_SECONDS = 5
# A reading confirms a jump only if it has arrived about now, and is not part of a backlog.
RECENT_SECONDS = 60
# Records can never be booked before a time that the ledger has reached, so it follows a jump
# forward of more than the first only after that has lasted for the second.
FAR_SECONDS, LASTING_SECONDS = 2 * 3600, 3600


class LedgerClock:
    """After a jump it runs on steadily, until a reading shows that the broker's clock jumped too.

    If only this machine's clock is wrong, readings and bills thus stay in step.
    """

    def __init__(self, clock: Clock, ledger: Ledger, origins: dict[int, float]) -> None:
        """`origins` outlasts sessions: steady less monotonic time, by count of clock changes."""
        self._clock, self._ledger, self._origins = clock, ledger, origins
        steady = origins.get(ledger.clock_changes, -1e18) + clock.monotonic()
        is_known = ledger.clock_changes in origins and steady >= ledger.clock / SECOND
        self._jumped_at: float | None = None
        self._set(steady if is_known else max(clock.now(), ledger.clock / SECOND))

    def now(self) -> float:
        steady = self._origins[self._ledger.clock_changes] + self._clock.monotonic()
        time = self._clock.now()
        if abs(time - steady) > MAX_STEP_SECONDS:
            return steady
        self._set(time)
        self._jumped_at = None
        return time

    def jump(self, arrived: float) -> float:
        """How far the time of day has left steady time, if a reading's arrival agrees; or 0."""
        steady, time = self.now(), self._clock.now()
        if abs(time - steady) <= MAX_STEP_SECONDS:
            return 0.0
        if steady + MAX_STEP_SECONDS < arrived < (steady + time) / 2:
            self._set(time)  # that time did pass, while this machine was suspended
        elif abs(arrived - time) < min(abs(arrived - steady), RECENT_SECONDS):
            self._jumped_at = self._jumped_at or steady
            return time - steady
        return 0.0

    def may_follow(self, jump: float) -> bool:
        return jump <= FAR_SECONDS or self.now() - (self._jumped_at or 0.0) >= LASTING_SECONDS

    def follow_jump(self) -> float:
        """Returns the new time."""
        self._ledger.clock_changes += 1
        self._set(time := self._clock.now())
        return time

    def _set(self, time: float) -> None:
        self._origins[self._ledger.clock_changes] = time - self._clock.monotonic()
