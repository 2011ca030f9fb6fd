"""Makes the rollout's writes, watches the pods come up, and says what it did."""

import logging
from collections.abc import Callable, Collection

from edgefare.daemon.ports import (
    Clock,
    Cluster,
    ClusterError,
    ClusterView,
    Notice,
    Pair,
    ViewOutdated,
    WorkloadRefused,
)
from edgefare.daemon.rollout.steps import Step, next_steps, sizes
from edgefare.daemon.state import health
from edgefare.daemon.state.overlay import State
from edgefare.daemon.status import Status
from edgefare.optimizer import Plan

log = logging.getLogger(__name__)


class Placer:
    def __init__(
        self,
        cluster: Cluster,
        state: State,
        status: Status,
        clock: Clock,
        before_write: Callable[[], None],
    ) -> None:
        self._cluster, self._state, self._status, self._clock = cluster, state, status, clock
        self._before_write = before_write
        self._unready_since: dict[Pair, float] = {}
        self._refusals: dict[Pair, str] = {}
        self._without_template: set[str] = set()
        self._free: dict[str, int] | None = None

    def measure_room(self) -> dict[str, int]:
        self._free = self._cluster.free_millicores(list(self._state.nodes))
        return self._free

    def unavailable_pairs(self) -> set[Pair]:
        """Pairs that cannot run now: those backed off, and all of a service with no template."""
        self._view()
        lacking = {(s, node) for s in self._without_template for node in self._state.nodes}
        return lacking | health.backed_off(self._state, self._clock.now())

    def lacks_template(self, plan: Plan) -> bool:
        return any(plan.services[s].vcpu for s in self._without_template & plan.services.keys())

    def converge(self, plan: Plan, serving: Plan | None, usable: Collection[str]) -> set[Pair]:
        """Take one round of steps towards `plan`, and return its pairs that are not yet Ready.

        What `serving` routes to is kept. Where no plan is known to serve, everything is kept.
        """
        if not self._state.settings.places:
            return set()
        wanted = {pair: size for pair, size in sizes(plan).items() if pair[1] in usable}
        free = self._free if self._free is not None else self.measure_room()
        view = self._view()
        found = {pair: workload.starting_millicores for pair, workload in view.workloads.items()}
        kept = sizes(serving) if serving else found
        failing = {service for service, _ in health.backed_off(self._state, self._clock.now())}
        steps = next_steps(view, wanted, kept, free, failing)
        self._status.placements_pending = len(steps)
        self._take(steps)
        if steps:
            view = self._view()
        running = view.workloads
        unready = {pair for pair in wanted if pair not in running or not running[pair].ready}
        unsettled = {pair for pair in wanted if pair in unready or not running[pair].settled}
        remaining = {step.pair for step in next_steps(view, wanted, kept, free, failing)}
        self._status.placements_pending = len(unsettled | remaining)
        self._back_off_overdue(wanted, unready)
        return unready

    def announce(self, notice: Notice) -> None:
        subject = f"{notice.service}: " if notice.service else ""
        log.log(logging.WARNING if notice.warning else logging.INFO, subject + notice.message)
        if self._state.settings.places:
            self._before_write()
            try:
                self._cluster.announce(notice)
            except ClusterError as error:
                log.warning("could not record a Kubernetes Event: %s", error)

    def _view(self) -> ClusterView:
        view = self._cluster.view(list(self._state.services))
        lacking = self._state.services.keys() - view.templates.keys()
        newly, self._without_template = lacking - self._without_template, lacking
        self._status.services_without_template = len(lacking)
        for service in sorted(newly):
            message = "it has no workload template, so it is planned for the cloud alone"
            self.announce(Notice("NoTemplate", message, warning=True, service=service))
        return view

    def _take(self, steps: list[Step]) -> None:
        done: dict[str, list[str]] = {}
        for step in steps:
            service, node = step.pair
            try:
                action = self._write(step)
            except ViewOutdated:
                continue  # The next round starts from a new view.
            except WorkloadRefused as refusal:
                if self._refusals.get(step.pair) != str(refusal):
                    self._refusals[step.pair] = str(refusal)
                    message = f"could not {step.action} its workload on {node}: {refusal}"
                    self.announce(Notice("Refused", message, warning=True, service=service))
                continue
            self._refusals.pop(step.pair, None)
            self._status.cluster_writes[action] += 1
            size = f" at {step.millicores / 1000:g} vCPU" if step.millicores else ""
            done.setdefault(service, []).append(f"{action} on {node}{size}")
        for service, changes in done.items():
            self.announce(Notice("Placed", "; ".join(changes), service=service))

    def _write(self, step: Step) -> str:
        self._before_write()
        if step.action == "remove":
            self._cluster.remove(step.pair)
        elif step.action in ("create", "repair", "update"):
            self._cluster.deploy(step.pair, step.millicores, step.surge)
        elif step.action == "replace" or not self._cluster.resize(step.pair, step.millicores):
            self._before_write()
            self._cluster.replace(step.pair, step.millicores, step.surge)
            return "replace"
        return step.action

    def _back_off_overdue(self, wanted: Collection[Pair], unready: set[Pair]) -> None:
        now, timeout = self._clock.now(), self._state.settings.ready_timeout_seconds
        for pair in set(wanted) - unready:
            health.forgive(self._state, pair, now)
        waiting = unready - health.backed_off(self._state, now)
        self._unready_since = {pair: self._unready_since.get(pair, now) for pair in waiting}
        for (service, node), since in sorted(self._unready_since.items()):
            if now - since >= timeout:
                seconds = health.back_off(self._state, (service, node), now)
                message = (
                    f"its pod on {node} was not Ready within {timeout:g} s; "
                    f"plans avoid that node for {seconds:g} s"
                )
                self.announce(Notice("BackedOff", message, warning=True, service=service))
