"""The leader's work: decide when a plan is due, run the period, and keep the cluster to it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

from edgefare.daemon.placer import Placer
from edgefare.daemon.planning.period import Cause, Period
from edgefare.daemon.planning.snapshot import market_now, pins_now
from edgefare.daemon.ports import Clock, Cluster, Job, Notice, Solver
from edgefare.daemon.session.session import Session
from edgefare.daemon.state import health
from edgefare.daemon.status import Hold, Status
from edgefare.daemon.surroundings import Surroundings
from edgefare.optimizer import InputError, Pins, Plan, SolveError

log = logging.getLogger(__name__)

SOLVER_POLL_SECONDS = 0.01
RETRY_SECONDS = 30


class Overtaken(Exception):
    """Something has happened that makes the plan in hand wrong before it was published."""


class Planner:
    def __init__(
        self,
        session: Session,
        surroundings: Surroundings,
        cluster: Cluster,
        solver: Solver,
        status: Status,
        clock: Clock,
        proceed: Callable[[], None],
    ) -> None:
        self._session, self._surroundings, self._solver = session, surroundings, solver
        self._status, self._clock, self._proceed = status, clock, proceed
        self._state, self._settings = session.state, session.state.settings
        self._placer = Placer(cluster, self._state, status, clock, self._between_writes)
        self._reconciled_at = self._listened_at = float("-inf")
        self._solver_fault: str | None = None
        self._retry_at = 0.0

    def act(self) -> None:
        """Do what is due, if anything is."""
        cause = self._cause()
        hold, detail = self._hold(cause)
        self._show_hold(hold, detail)
        try:
            if cause and (not hold or (hold is Hold.SOLVER_FAILED and self._may_retry())):
                self._run_period(cause)
            elif hold not in (Hold.PAUSED, Hold.MASS_FAILURE):
                self._reconcile_now_and_then()
        except Overtaken as reason:
            log.info("dropped the plan in hand: %s", reason)
        except (InputError, SolveError) as error:
            self._status.solver_failures += 1
            self._solver_fault = str(error)
            self._retry_at = self._clock.now() + min(RETRY_SECONDS, self._settings.period_seconds)
            self._show_hold(*self._hold(cause))

    def _run_period(self, cause: Cause) -> None:
        session, state, settings = self._session, self._state, self._settings
        last = session.period
        serving = last.plan if last else None
        urgent = cause in (Cause.NODE_LOST, Cause.POD_FAILED)

        # Events -> state
        session.intake.catch_up(demand=not urgent)
        now = self._clock.now()
        self._surroundings.look(session, now, afresh=True)
        if self._hold(cause)[0] not in (None, Hold.SOLVER_FAILED):
            return
        requests = state.memory.requests

        # State -> market
        unavailable, free = self._placer.unavailable_pairs(), self._placer.measure_room()
        time_limit = settings.time_limit_seconds
        job = Job(
            market=market_now(state, self._surroundings.usable, free, now),
            scheme=settings.scheme,
            method=settings.method,
            solver=settings.solver,
            time_limit=min(time_limit, settings.failure_time_limit_seconds if urgent else 1e9),
            period_hours=settings.period_seconds / 3600,
            previous=serving,
            pins=pins_now(state, unavailable),
        )

        # Market -> plan, verified where it was made
        job, plan = self._solve_with_or_without_pins(job, Pins(barred=frozenset(unavailable)))
        self._solver_fault = None

        # Record the input. A fenced leader fails here, before it touches the cluster.
        session.save()

        # Place, and wait until the new pods can take traffic
        started = self._clock.now()
        self._place(plan, serving)
        self._status.rollout_seconds = self._clock.now() - started

        # Publish; the metrics follow the published period
        state.memory.requests_served = requests
        number = last.number + 1 if last else 1
        period = Period(number, datetime.fromtimestamp(now, UTC), cause, job, plan)
        session.save(period, period.records(list(state.nodes)))
        self._status.periods[cause] += 1
        self._show_hold(None, "")
        _log_period(period)

        # Nothing is routed to the old pods any more
        self._reconcile(plan)

    def _cause(self) -> Cause | None:
        last, memory, now = self._session.period, self._state.memory, self._clock.now()
        if last is None:
            return Cause.SCHEDULE
        if not last.plan.prices.keys() <= self._surroundings.usable:
            return Cause.NODE_LOST
        if self._cannot_run(last.plan):
            return Cause.POD_FAILED
        if memory.requests > memory.requests_served:
            return Cause.OPERATOR
        # The absolute value, so that a clock that is set back does not stop the schedule.
        due = abs(now - last.time.timestamp()) >= self._settings.period_seconds
        return Cause.SCHEDULE if due else None

    def _cannot_run(self, plan: Plan) -> bool:
        barred = health.backed_off(self._state, self._clock.now())
        return bool(barred and barred & plan.placements) or self._placer.lacks_template(plan)

    def _hold(self, cause: Cause | None) -> tuple[Hold | None, str]:
        last = self._session.period
        if self._state.paused:
            return Hold.PAUSED, "an operator has paused the daemon"
        if last:
            planned = {node.name for node in last.market.nodes}
            usable, now = self._surroundings.usable, self._clock.now()
            if failed := health.failed_together(self._state, usable, planned, now):
                return Hold.MASS_FAILURE, f"too many nodes seem to be down: {', '.join(failed)}"
            stale = self._status.freshness.stale_share
            # Old demand is still the best guide when services have to move.
            if stale > self._settings.max_stale_share and cause in (None, Cause.SCHEDULE):
                return Hold.STALE_INPUT, f"{stale:.0%} of the demand is stale"
        if self._solver_fault:
            return Hold.SOLVER_FAILED, f"no plan was found: {self._solver_fault}"
        return None, ""

    def _show_hold(self, hold: Hold | None, detail: str) -> None:
        before = self._status.hold
        self._status.hold, self._status.hold_detail = hold, detail
        if hold and hold != before:
            self._placer.announce(Notice("Held", f"the plan is held: {detail}", warning=True))
        elif before and not hold:
            self._placer.announce(Notice("Resumed", "planning goes on"))

    def _may_retry(self) -> bool:
        return self._clock.now() >= self._retry_at

    def _solve_with_or_without_pins(self, job: Job, essential: Pins) -> tuple[Job, Plan]:
        """Pins that cannot be met must not leave services on a dead node."""
        try:
            plan = self._solve(job)
        except InputError as error:
            if job.pins == essential:
                raise
            job = replace(job, pins=essential)
            plan = self._solve(job)
            if self._status.pins_fault != str(error):
                message = f"the pins cannot be met and are left out: {error}"
                self._placer.announce(Notice("PinsIgnored", message, warning=True))
            self._status.pins_fault = str(error)
        else:
            self._status.pins_fault = None
        return job, plan

    def _solve(self, job: Job) -> Plan:
        answer = self._solver.start(job)
        # Until there is a plan, the nodes that matter are those that serve.
        serving = job.previous.prices.keys() if job.previous else set()
        at_stake = {node.name for node in job.market.nodes} & serving
        try:
            while not answer.done():
                self._listen(SOLVER_POLL_SECONDS, at_stake)
        except BaseException:
            self._solver.cancel()
            raise
        return answer.result()

    def _place(self, plan: Plan, serving: Plan | None) -> None:
        new = plan.placements - (serving.placements if serving else frozenset())
        at_stake, pause = set(plan.prices), 0.05
        self._listen(0, at_stake)
        while new & self._placer.converge(plan, serving, self._surroundings.usable):
            if self._cannot_run(plan):
                self._session.save()
                raise Overtaken("one of its pods cannot start")
            until, pause = self._clock.now() + pause, min(2 * pause, 0.5)
            while (left := until - self._clock.now()) > 0.001:
                self._listen(min(left, 0.05), at_stake)
        self._listen(0, at_stake)

    def _listen(self, seconds: float, at_stake: set[str]) -> None:
        self._session.intake.listen(seconds)
        self._surroundings.look(self._session, self._clock.now())
        if self._state.paused:
            raise Overtaken("an operator has paused the daemon")
        if lost := at_stake - self._surroundings.usable:
            raise Overtaken(f"{', '.join(sorted(lost))} went out of use")

    def _between_writes(self) -> None:
        """A long rollout goes on consuming, and stops as soon as the Lease is in doubt."""
        if abs(self._clock.now() - self._listened_at) >= 0.1:
            self._listened_at = self._clock.now()
            self._session.intake.listen(0)
        self._proceed()

    def _reconcile_now_and_then(self) -> None:
        every = self._settings.reconcile_seconds
        if self._status.placements_pending:
            every = min(every, 1.0)
        if self._session.period and abs(self._clock.now() - self._reconciled_at) >= every:
            self._reconcile(self._session.period.plan)

    def _reconcile(self, plan: Plan) -> None:
        self._reconciled_at = self._clock.now()
        self._placer.converge(plan, plan, self._surroundings.usable)


def _log_period(period: Period) -> None:
    plan = period.plan
    facts = {
        "period": period.number,
        "cause": period.cause,
        "profit": plan.profit,
        "gap": plan.gap,
        "solve_seconds": plan.seconds,
        "active_nodes": len(plan.prices),
    }
    text = "period %(period)d (%(cause)s): profit %(profit).4f an hour on %(active_nodes)d nodes"
    log.info(text, facts)
