"""What the daemon shows of itself. The loop writes it; probes, metrics and the view read it."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from edgefare.daemon.intake_status import IntakeStatus, zeros
from edgefare.daemon.planning.period import Cause, Period
from edgefare.daemon.planning.snapshot import Freshness
from edgefare.optimizer import Plan

HISTORY = 48


class Hold(StrEnum):
    """Why the last plan stands."""

    PAUSED = "paused"
    STALE_INPUT = "stale-input"
    MASS_FAILURE = "mass-failure"
    SOLVER_FAILED = "solver-failed"


@dataclass
class Status(IntakeStatus):
    """Collections that can change size are replaced whole, so reading them needs no lock."""

    heartbeat: float
    leader: bool = False
    caught_up: bool = False
    bus_up: bool = False
    cluster_up: bool = True
    hold: Hold | None = None
    hold_detail: str = ""
    market_file_fault: str | None = None
    pins_fault: str | None = None

    period: Period | None = None
    history: tuple[tuple[datetime, Plan], ...] = ()
    node_usable: dict[str, bool] = field(default_factory=dict)
    freshness: Freshness = field(default_factory=lambda: Freshness({}, 0.0))
    placements_pending: int = 0
    placements_backed_off: int = 0
    services_without_template: int = 0
    rollout_seconds: float = 0.0

    periods: Counter = field(default_factory=lambda: zeros(*Cause))
    solver_failures: int = 0
    cluster_writes: Counter = field(
        default_factory=lambda: zeros("create", "resize", "replace", "update", "repair", "remove")
    )

    def progressing(self, now: float, stall_seconds: float) -> bool:
        return now - self.heartbeat < stall_seconds

    def fit_to_lead(self, now: float, stall_seconds: float) -> bool:
        """A replica that is cut off from Kafka leaves the Lease to one that may not be."""
        return self.bus_up and self.progressing(now, stall_seconds)

    def show(self, period: Period | None) -> None:
        if period and (not self.period or period.time != self.period.time):
            # Routing is nearly all of a large plan, and the history shows none of it.
            shares = period.plan.services.items()
            brief = {name: share.model_copy(update={"routing": {}}) for name, share in shares}
            plan = period.plan.model_copy(update={"services": brief})
            self.history = (*self.history[1 - HISTORY :], (period.time, plan))
        self.period = period
