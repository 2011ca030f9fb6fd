"""Has the gateways follow what is published, and says when a pod may go."""

from collections.abc import Callable, Iterator

from edgefare.daemon.planning import publication
from edgefare.daemon.planning.period import Period
from edgefare.daemon.ports import ClusterError, Notice, Pair, Router, Streams
from edgefare.daemon.rollout.steps import Step
from edgefare.daemon.rollout.traffic import streams
from edgefare.daemon.state.memory import Promise
from edgefare.daemon.state.overlay import State
from edgefare.daemon.state.survey import Survey


class Steering:
    def __init__(self, router: Router, state: State, may_write: Callable[[], bool]) -> None:
        self._router, self._state, self._may_write = router, state, may_write
        self._known: dict[str, tuple[int, Promise, Streams]] = {}
        self._draining_since: dict[Pair, float] = {}
        self.faults: dict[str, str] = {}
        """By service, what is wrong with its routes."""

    def steer(self, period: Period) -> Iterator[Notice]:
        state, known = self._state, {}
        for name, promise in (state.memory.promises or {}).items():
            if (own := self._known.get(name)) is None or own[:2] != (period.number, promise):
                told = publication.allocation(period, name, promise, state.file, period.time)
                own = period.number, promise, streams(told, promise)
            known[name] = own
        self._known = known
        traffic = {name: own[2] for name, own in known.items()}
        try:
            faults = dict(self._router.steer(traffic, state.points.keys(), self._may_write))
        except ClusterError as error:
            faults = dict.fromkeys(traffic, f"the routes cannot be read: {error}")
        for name, fault in sorted(faults.items() - self.faults.items()):
            yield Notice("RouteFailed", fault, warning=True, service=name)
        self.faults = faults

    def draining(self, steps: list[Step], survey: Survey, now: float) -> set[Pair]:
        """The pods that may not yet be ended, or shrunk under a route that has failed.

        The wait is bounded, since other services may need the room.
        """
        settings, workloads = self._state.settings, survey.view.workloads

        def would_hurt(step: Step) -> bool:
            if step.action == "resize":
                return step.pair[0] in self.faults and step.millicores < workloads[step.pair].size
            return step.ends_a_pod

        self._draining_since = {
            step.pair: self._draining_since.get(step.pair, now)
            for step in steps
            if would_hurt(step) and workloads[step.pair].ready
            if not self._router.is_drained(step.pair)
        }
        patience = settings.route_drain_seconds + settings.ready_timeout_seconds
        return {pair for pair, since in self._draining_since.items() if now - since < patience}
