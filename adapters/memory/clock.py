"""Time that passes only when someone waits."""

from dataclasses import dataclass


@dataclass
class VirtualClock:
    time: float

    def now(self) -> float:
        return self.time

    def sleep(self, seconds: float) -> None:
        self.time += seconds
