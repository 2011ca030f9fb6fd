"""A cluster, a solver and a bus that take their time, and fail when they are told to."""

from concurrent.futures import Future
from dataclasses import replace

from edgefare.adapters.futures import at_once
from edgefare.adapters.memory import SimulatedCluster
from edgefare.adapters.solver import InlineSolver, solve_job
from edgefare.daemon.ports import (
    CPU,
    ClusterError,
    Throttled,
    ViewOutdated,
    WorkloadRefused,
    machine_of,
)

START_SECONDS = 2


class UnrulyCluster(SimulatedCluster):
    """Pods take time to start, writes take effect at the next `tick`, and nothing may overfill."""

    def __init__(self, clock):
        super().__init__()
        self.clock, self.started, self.queue = clock, {}, []
        self.bad_images, self.refused = set(), set()
        """Digests whose pods never start, and services whose writes get HTTP 500."""
        self.throttled_until, self.is_away = 0, False
        self.calls = []
        self.refuses_late = False
        """A resize that cannot be done is accepted, and then marked Infeasible."""
        self.ending_seconds, self._ends = 0, {}
        """A removed pod takes so long to end, and new pods on its machine wait for that."""

    def tick(self):
        queue, self.queue = self.queue, []
        for write, answer in queue:
            done = at_once(write)
            answer.set_exception(done.exception()) if done.exception() else answer.set_result(
                done.result()
            )

    def submit(self, write):
        self.queue.append((write, Future()))
        return self.queue[-1][1]

    def sites(self, nodes):
        if self.is_away:
            raise ClusterError("no answer")
        return super().sites(nodes)

    def view(self, services):
        view = super().view(services)
        now, workloads = self.clock.monotonic(), {}
        for pair, each in view.workloads.items():
            unready = replace(each, ready=False, settled=False)
            unready = replace(unready, millicores=None) if now < self.started[pair] else unready
            workloads[pair] = replace(each, can_revert=False) if self.is_ready(pair) else unready
        ending = {pod: self.ending_seconds for pod, end in self._ends.items() if now < end}
        return replace(view, workloads=workloads, terminating=ending)

    def is_ready(self, pair):
        return (
            pair in self.workloads
            and self.workloads[pair].template_digest not in self.bad_images
            and machine_of(pair[1]) not in self.down
            and self.clock.monotonic() >= self.started[pair] + START_SECONDS
        )

    def deploy(self, pair, millicores, surge):
        self._admit("deploy", pair, millicores, exists=False)
        super().deploy(pair, millicores, surge)
        ends = [end for pod, end in self._ends.items() if pod[0] == machine_of(pair[1])]
        self.started[pair] = max([self.clock.monotonic(), *ends])

    def fall_back(self, pair, millicores):
        self._admit("fall back", pair, millicores, exists=False)
        super().fall_back(pair, millicores)
        self.started[pair] = self.clock.monotonic()

    def replace(self, pair, millicores, surge):
        self._admit("replace", pair, millicores)
        super().replace(pair, millicores, surge)
        self.started[pair] = self.clock.monotonic()

    def revert(self, pair):
        self._admit("revert", pair)
        size = self.workloads[pair].size
        super().revert(pair)
        self.workloads[pair] = replace(
            self.workloads[pair], millicores=size, starting_millicores=size
        )

    def resize(self, pair, millicores):
        self._admit("resize", pair, millicores)
        if self.can_resize or not self.refuses_late:
            return super().resize(pair, millicores)
        old = self.workloads[pair]
        granted = old.granted_millicores or old.size
        self.workloads[pair] = replace(
            old,
            millicores=millicores,
            granted_millicores=granted,
            resize_refused=granted != millicores,
        )
        return True

    def keep_size(self, pair):
        self._admit("keep", pair)
        super().keep_size(pair)

    def remove(self, pair):
        self._admit("remove", pair)
        super().remove(pair)
        end = self.clock.monotonic() + self.ending_seconds
        self._ends[machine_of(pair[1]), f"{pair}/{end}"] = end

    def _admit(self, action, pair, millicores=0, exists=True):
        self.calls.append((self.clock.monotonic(), action, pair))
        if self.is_away:
            raise ClusterError("no answer")
        if self.clock.monotonic() < self.throttled_until:
            raise Throttled("too many requests", self.throttled_until - self.clock.monotonic())
        if pair[0] in self.refused:
            raise WorkloadRefused("a webhook failed (HTTP 500)")
        if exists and pair not in self.workloads:
            raise ViewOutdated("it has gone")
        name = machine_of(pair[1])
        machines = [each for site in self.machines.values() for each in site if each.name == name]
        others = [
            w.size for p, w in self.workloads.items() if machine_of(p[1]) == name and p != pair
        ]
        if machines and millicores:
            assert millicores + sum(others) <= machines[0].free[CPU], f"{name} would be overfilled"


class SlowSolver(InlineSolver):
    """Answers at the first `tick` after `seconds`."""

    def __init__(self, clock, seconds=1):
        self.clock, self.seconds, self.jobs, self._running = clock, seconds, [], None

    def start(self, job):
        self.jobs.append(job)
        self._running = self.clock.monotonic() + self.seconds, job, Future()
        return self._running[2]

    def cancel(self):
        self._running = None

    def tick(self):
        if self._running and self.clock.monotonic() >= self._running[0]:
            (_, job, answer), self._running = self._running, None
            done = at_once(lambda: solve_job(job))
            answer.set_exception(done.exception()) if done.exception() else answer.set_result(
                done.result()
            )
