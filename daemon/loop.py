"""The daemon: follows the events, and plans for as long as it leads."""

import logging
import threading
from dataclasses import dataclass

from edgefare.daemon.planner import Planner
from edgefare.daemon.ports import Clock, Cluster, ClusterError, Election, MarketSource, Solver
from edgefare.daemon.session.session import Session
from edgefare.daemon.settings import Settings
from edgefare.daemon.status import Status
from edgefare.daemon.surroundings import Surroundings
from edgefare.daemon.wire.bus import Bus, BusError

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1
RETRY_SECONDS = 1.0


class Interrupted(Exception):
    """The daemon is stopping, or its role has changed."""


@dataclass(frozen=True)
class Ports:
    market: MarketSource
    bus: Bus
    cluster: Cluster
    solver: Solver
    election: Election
    clock: Clock


class Daemon:
    """All its work is done in the thread that calls `run` or `step`."""

    def __init__(self, settings: Settings, ports: Ports, status: Status | None = None) -> None:
        self.settings = settings
        self.status = status or Status(heartbeat=ports.clock.now())
        self.stopping = threading.Event()
        self._ports = ports
        self._surroundings = Surroundings(ports.market, ports.cluster, self.status)
        self._term: int | None = None
        self._session: Session | None = None
        self._planner: Planner | None = None
        self._last_fault = ""

    def run(self) -> None:
        try:
            while not self.stopping.is_set():
                self.step()
        finally:
            self.close()

    def step(self, wait: float = IDLE_SECONDS) -> None:
        """Take the events that have come, waiting up to `wait` for some, and do what is due."""
        status, clock = self.status, self._ports.clock
        status.heartbeat = clock.now()
        try:
            if (term := self._ports.election.term()) != self._term:
                log.info("this replica %s", "stands by" if term is None else "leads")
                self.close()
                self._term = term
            session = self._session or self._start_session()
            session.intake.listen(wait)
            self._surroundings.look(session, clock.now())
            if self._planner:
                self._planner.act()
            else:
                session.follow_leader()
            self._last_fault = ""
        except Interrupted:
            self.close()
        except BusError as error:
            status.bus_up = False
            self.close()
            self._wait_out(f"Kafka: {error}")
        except ClusterError as error:
            status.cluster_up = False
            self._wait_out(f"Kubernetes: {error}")

    def close(self) -> None:
        self.status.leader = self.status.caught_up = False
        # Only a leader knows these.
        self.status.hold = self.status.pins_fault = None
        self.status.placements_pending = self.status.services_without_template = 0
        if self._session:
            self._session.close()
        self._session = self._planner = None

    def _start_session(self) -> Session:
        ports, status, leads = self._ports, self.status, self._term is not None
        session = Session(
            ports.bus,
            self._surroundings.file,
            self.settings,
            status,
            ports.clock,
            writes=leads and not self.settings.dry_run,
            proceed=self._proceed,
        )
        try:
            status.bus_up = True
            session.intake.catch_up()
            self._surroundings.look(session, ports.clock.now(), afresh=True)
        except BaseException:
            session.close()
            raise
        if leads:
            self._planner = Planner(
                session,
                self._surroundings,
                ports.cluster,
                ports.solver,
                status,
                ports.clock,
                self._proceed,
            )
        self._session, status.leader, status.caught_up = session, leads, True
        log.info("caught up, at period %d", session.period.number if session.period else 0)
        return session

    def _proceed(self) -> None:
        self.status.heartbeat = self._ports.clock.now()
        if self.stopping.is_set() or self._ports.election.term() != self._term:
            raise Interrupted

    def _wait_out(self, fault: str) -> None:
        if fault != self._last_fault:
            log.error("%s; the last plan stands, and the daemon keeps trying", fault)
        self._last_fault = fault
        self._ports.clock.sleep(RETRY_SECONDS)
