"""Keeps an eye on what does not come as events: the cluster's nodes, the market file, ages."""

import logging

from edgefare.daemon.planning.snapshot import freshness
from edgefare.daemon.ports import Cluster, ClusterError, MarketSource
from edgefare.daemon.session.session import Session
from edgefare.daemon.state import health
from edgefare.daemon.status import Status
from edgefare.optimizer import InputError

log = logging.getLogger(__name__)


class Surroundings:
    def __init__(self, source: MarketSource, cluster: Cluster, status: Status) -> None:
        self._source, self._cluster, self._status = source, cluster, status
        self.file = source.current()
        """The last sound version of the market file."""
        self.usable: set[str] = set()
        self._up: set[str] | None = None
        self._surveyed_at = float("-inf")

    def look(self, session: Session, now: float, *, afresh: bool = False) -> None:
        """Bring `usable` up to date. The cluster and the bus are asked only now and then."""
        state, status = session.state, self._status
        if afresh or abs(now - self._surveyed_at) >= state.settings.node_check_seconds:
            self._surveyed_at = now
            self._reload(session)
            self._check_nodes(list(state.nodes), insist=afresh)
            session.intake.measure_lag()
            status.freshness = freshness(state, now)
            status.placements_backed_off = len(health.backed_off(state, now))
        if self._up is not None:
            usable = health.usable_nodes(state, self._up, now)
            for name in state.nodes:
                if (was_usable := status.node_usable.get(name, True)) != (name in usable):
                    log.info("node %s is %s", name, "out of use" if was_usable else "usable again")
            self.usable = usable
            status.node_usable = {name: name in usable for name in state.nodes}

    def _check_nodes(self, names: list[str], insist: bool) -> None:
        try:
            self._up = self._cluster.nodes_up(names)
        except ClusterError as error:
            # An API server that is away says nothing about the nodes.
            if insist or self._up is None:
                raise
            if self._status.cluster_up:
                log.warning("cannot see the nodes: %s", error)
            self._status.cluster_up = False
        else:
            self._status.cluster_up = True

    def _reload(self, session: Session) -> None:
        try:
            file = self._source.current()
        except InputError as error:
            if self._status.market_file_fault != str(error):
                log.error("the market file is faulty, so its last version stays: %s", error)
            self._status.market_file_fault = str(error)
            return
        self._status.market_file_fault = None
        if file is not self.file:
            log.info("the market file has changed; the next plan uses it")
            self.file = file
            session.state.use(file)
