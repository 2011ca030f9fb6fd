"""What the daemon takes from its own machine: the time, and the market file."""

import time
from pathlib import Path

from edgefare.adapters.files import load_market
from edgefare.optimizer import InputError, Market


class SystemClock:
    def now(self) -> float:
        return time.time()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class SoleReplica:
    """An election with one candidate."""

    def term(self) -> int | None:
        return 1


class FixedMarket:
    def __init__(self, market: Market) -> None:
        self.market = market

    def current(self) -> Market:
        return self.market


class WatchedMarket:
    """Reads the file again once it has changed, and has then stayed the same for one look.

    Half of a file that is being written can be a valid market with fewer services.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = self._loaded = self._signature()
        self._market = load_market(path)
        self._fault: InputError | None = None

    def current(self) -> Market:
        before, self._seen = self._seen, self._signature()
        if self._seen == before != self._loaded:
            self._loaded = self._seen
            try:
                market, self._fault = load_market(self._path), None
                self._market = self._market if market == self._market else market
            except InputError as error:
                self._fault = error
        if self._fault:
            raise InputError(self._fault.faults)
        return self._market

    def _signature(self) -> tuple[int, ...]:
        try:
            found = self._path.stat()
        except OSError:
            return ()
        return found.st_ino, found.st_mtime_ns, found.st_size
