"""What the daemon needs from the outside world, beside the bus."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from edgefare.optimizer import Market, Pins, Plan

Pair = tuple[str, str]
"""A service and a node."""


class ClusterError(OSError):
    """The cluster could not be reached, or refused."""


class WorkloadRefused(ClusterError):
    """The cluster refused one workload, and may well accept others."""


class ViewOutdated(ClusterError):
    """An object has changed since it was read, so the write was not made."""


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the epoch."""

    def monotonic(self) -> float:
        """Seconds that never jump, for deadlines. They mean nothing to another process."""

    def sleep(self, seconds: float) -> None: ...


@dataclass(frozen=True)
class Template:
    """A user's description of a service's pods."""

    digest: str
    least_millicores: int = 1
    """Sidecars keep their requests, so a pod cannot be smaller than this."""


@dataclass(frozen=True)
class Workload:
    """What runs for one service on one node."""

    template_digest: str
    starting_millicores: int
    """The size at which a new pod starts."""
    millicores: int | None
    """The current pod's request; None while no such pod has a node."""
    ready: bool
    settled: bool
    """The current pod is Ready, and none that it replaces is left."""
    drifted: bool = False
    resize_refused: bool = False


@dataclass(frozen=True)
class ClusterView:
    templates: Mapping[str, Template]
    workloads: Mapping[Pair, Workload]
    """Only those that this market owns."""


class Notice(NamedTuple):
    reason: str
    message: str
    warning: bool = False
    service: str | None = None


class Cluster(Protocol):
    """Writes act on the objects that the latest `view` saw, and fail if those have changed."""

    def nodes_up(self, names: Sequence[str]) -> set[str]:
        """Those that exist, are Ready and are not cordoned."""

    def free_millicores(self, names: Sequence[str]) -> dict[str, int]:
        """What each node can allocate, less the requests of pods that are not ours."""

    def view(self, services: Sequence[str]) -> ClusterView: ...

    def deploy(self, pair: Pair, millicores: int, surge: bool) -> None:
        """Create or rewrite a workload from its template. `surge`: there is room for two pods."""

    def resize(self, pair: Pair, millicores: int) -> bool:
        """Change the pod in place, or return False if the cluster cannot."""

    def replace(self, pair: Pair, millicores: int, surge: bool) -> None:
        """Swap the pod for one of another size, and change nothing else."""

    def remove(self, pair: Pair) -> None: ...

    def announce(self, notice: Notice) -> None: ...


class Election(Protocol):
    def term(self) -> int | None:
        """None unless this replica leads; a new number each time that it comes to lead."""


@dataclass(frozen=True)
class Job:
    """All that a plan is made from."""

    market: Market
    scheme: str = "dyn"
    method: str = "auto"
    solver: str = "highs"
    time_limit: float = 60.0
    period_hours: float = 1 / 12
    previous: Plan | None = None
    pins: Pins = field(default_factory=Pins)


class Solver(Protocol):
    def start(self, job: Job) -> Future[Plan]:
        """Always ends: with a verified plan, `InputError` or `SolveError`."""

    def cancel(self) -> None:
        """The job's answer is no longer wanted."""


class MarketSource(Protocol):
    def current(self) -> Market:
        """The same object until the source changes; `InputError` while it is faulty."""
