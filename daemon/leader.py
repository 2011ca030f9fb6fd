"""One turn of the leader: plan if it is time, say what is true, and move the pods on."""

import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import msgspec

from edgefare.daemon.demand.accuracy import churn_after
from edgefare.daemon.planner import Planner
from edgefare.daemon.planning import publication, schedule
from edgefare.daemon.planning.attempt import Attempt, cannot_run
from edgefare.daemon.planning.period import Period
from edgefare.daemon.planning.schedule import FREEZING, Hold
from edgefare.daemon.planning.snapshot import freshness, market_now
from edgefare.daemon.planning.terms import limits_lost
from edgefare.daemon.ports import Clock, Cluster, Notice, Router, Solver
from edgefare.daemon.rollout.packing import reserved_millicores
from edgefare.daemon.rollout.rollout import Course, Goal, Rollout
from edgefare.daemon.session.session import Session
from edgefare.daemon.state import health
from edgefare.daemon.state.memory import Offer, Promise
from edgefare.daemon.state.survey import Survey
from edgefare.daemon.status import Status
from edgefare.daemon.steering import Steering
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer.analysis.obstacles import why_nothing_sells

log = logging.getLogger(__name__)

# With nothing changed, the rollout is looked at again after this long, for its deadlines.
REVIEW_SECONDS = 0.25
# A service that gains pod after pod is published at most this often until it has them all.
PARTIAL_ARRIVAL_SECONDS = 1.0


class Leader:
    def __init__(
        self,
        session: Session,
        cluster: Cluster,
        solver: Solver,
        clock: Clock,
        status: Status,
        may_write: Callable[[], bool],
        now: float,
        router: Router | None,
    ) -> None:
        self._session, self._state = session, session.state
        self._clock, self._status = clock, status
        self._steering = Steering(router, self._state, may_write) if router else None
        self._planner = Planner(session, solver, clock, status)
        self._rollout = Rollout(cluster, self._state, may_write)
        self._hold: Hold | None = None
        self._course: Course | None = None
        self._reviewed: tuple[object, float] = (None, now)
        self._published_at: dict[str, float] = {}
        self._shortfall_at_start = 0
        self._rollout_began: float | None = None
        self._is_fenced_in = False
        health.shorten_backoffs(self._state, now)
        self._next_at = now
        if last := session.period:
            period = self._state.settings.period_seconds
            self._next_at += period - min(abs(clock.now() - last.time.timestamp()), period)
            status.limits_lost = limits_lost(market_now(self._state, clock.now()), last.plan)
            if self._state.memory.promises is None:
                self._state.memory.promises = _whole_plan(last)

    @property
    def is_busy(self) -> bool:
        """An answer may come at any moment, from the solver or the cluster."""
        return self._planner.is_busy or bool(self._rollout.writes.under_way)

    def turn(self, survey: Survey, writes_ended: bool, now: float) -> None:
        state, status, rollout, last = (
            self._state,
            self._status,
            self._rollout,
            self._session.period,
        )
        self._announce(*rollout.patience.review_templates(survey, now))

        # Is a plan due, and may it be made?
        barred = cannot_run(state, rollout.patience.without_template, now)
        has_shrunk = bool(self._course and self._course.shortfall > self._shortfall_at_start)
        due = schedule.cause(state, last, survey, barred, has_shrunk, now >= self._next_at)

        def hold() -> tuple[Hold | None, str]:
            return schedule.hold(state, last, survey, status.freshness, due, now)

        def may_start() -> bool:
            status.freshness = freshness(state, self._clock.now())
            return hold()[0] is None

        held_by = hold()[0]
        frozen = held_by in FREEZING or not status.cluster_up

        # What is lost leaves the published routing before anything is solved.
        if last:
            trusted = _doubting_reports(survey, last) if held_by is Hold.MASS_FAILURE else survey
            inputs = trusted, frozen, state.services.keys() & last.plan.services
            if writes_ended or inputs != self._reviewed[0] or self._is_time_to_review(now):
                self._reviewed = inputs, now
                self._move_on(last, trusted, frozen, now)

        # A new plan is published whole, with what each service has of it so far.
        if frozen:
            self._planner.stop("planning is held")
        elif made := self._planner.advance(
            None if held_by else due, survey, barred, may_start, now
        ):
            self._begin_period(*made, now)
            self._move_on(made[1], survey, frozen, now)
            self._shortfall_at_start = self._course.shortfall if self._course else 0
            _log_period(made[1])
        if self._steering and (period := self._session.period) and not state.paused:
            self._announce(*self._steering.steer(period))
        self._show(*hold(), now)

    def collect_writes(self, now: float) -> bool:
        """Call it before the cluster is surveyed, so that the survey shows what they did."""
        return self._rollout.writes.collect(now)

    def close(self) -> None:
        self._planner.stop("this replica starts over")
        self._rollout.writes.close()

    def _is_time_to_review(self, now: float) -> bool:
        unsettled = not self._course or self._course.pending or self._is_holding_back
        return bool(unsettled) and now - self._reviewed[1] >= REVIEW_SECONDS

    @property
    def _is_holding_back(self) -> bool:
        return bool(self._course and self._course.promises != self._state.memory.promises)

    def _begin_period(self, attempt: Attempt, period: Period, now: float) -> None:
        memory, status, last = self._state.memory, self._status, self._session.period
        memory.requests_served = attempt.requests
        self._next_at = attempt.began + self._state.settings.period_seconds
        self._rollout_began = now
        if last and period.market.forecast:
            seconds = (period.time - last.time).total_seconds()
            memory.churn = churn_after(memory.churn, last.plan, period.plan, seconds)
        if attempt.pins_fault and attempt.pins_fault != status.pins_fault:
            message = f"the pins cannot be met and are left out: {attempt.pins_fault}"
            self._announce(Notice("PinsIgnored", message, warning=True))
        lost_before, status.limits_lost = status.limits_lost, limits_lost(attempt.seen, period.plan)
        status.pins_fault = attempt.pins_fault
        for name in status.limits_lost.keys() | period.set_aside.keys():
            is_new = lost_before.get(name) != status.limits_lost.get(name)
            if is_new or (name in period.set_aside and not (last and name in last.set_aside)):
                reason = "SetAside" if name in period.set_aside else "DelayLimitLost"
                texts = self._notices(period, name)
                self._announce(
                    *(Notice(reason, text, warning=True, service=name) for text in texts)
                )

    def _move_on(self, period: Period, survey: Survey, frozen: bool, now: float) -> None:
        """Publish first, so that no pod is taken below what its service has been told."""
        goal = Goal(period.market, period.plan, period.accounts)
        self._course = course = self._rollout.course(goal, survey, frozen)
        self._shortfall_at_start = min(self._shortfall_at_start, course.shortfall)
        self._publish(period, course.promises, now)
        if course.steps and not self._is_fenced_in:
            self._session.save()  # a leader that has been replaced fails here
        self._is_fenced_in = bool(course.steps)
        draining = self._steering.draining(course.steps, survey, now) if self._steering else ()
        self._rollout.follow(course, survey, frozen, now, draining)

    def _publish(self, period: Period, promises: dict[str, Promise], now: float) -> None:
        state, is_new = self._state, period is not self._session.period
        told = dict(state.memory.promises or {})
        aside = period.set_aside.keys() & state.services.keys()
        news = [
            name
            for name in dict.fromkeys([*promises, *told, *(sorted(aside) if is_new else ())])
            if is_new or self._is_news(name, told.get(name), promises.get(name), now)
        ]
        if not (is_new or news):
            return
        records = publication.period_records(period, state.nodes, state.settings) if is_new else []
        time = period.time if is_new else datetime.fromtimestamp(self._clock.now(), UTC)
        for name in news:
            promise, notices = promises.get(name), self._notices(period, name)
            record = publication.allocation(period, name, promise, state.file, time, notices)
            if books := self._session.books:
                record = books.stamped(record, self._clock.now())
            records.append(Outgoing(Topic.ALLOCATIONS, name, msgspec.json.encode(record)))
            if promise:
                told[name], self._published_at[name] = promise, now
            else:
                told.pop(name, None)
                self._published_at.pop(name, None)
        state.memory.promises = told
        self._session.save(period if is_new else None, records)
        self._is_fenced_in = True
        if is_new:
            self._status.periods[period.cause] += 1

    def _is_news(
        self, name: str, told: Promise | None, promise: Promise | None, now: float
    ) -> bool:
        if told is None or promise is None or told == promise:
            return told != promise
        only_gains = all(
            seat in promise.offers and promise.offers[seat].millicores >= offer.millicores
            for seat, offer in told.offers.items()
        )
        is_recent = (
            now - self._published_at.get(name, -PARTIAL_ARRIVAL_SECONDS) < PARTIAL_ARRIVAL_SECONDS
        )
        return not (only_gains and promise.moving and is_recent)

    def _notices(self, period: Period, name: str) -> list[str]:
        texts = (
            [f"it is left out of the plan: {period.set_aside[name]}"]
            if name in period.set_aside
            else []
        )
        if points := self._status.limits_lost.get(name):
            texts.append(
                f"its delay limit cannot be kept at {', '.join(points[:10])}: "
                "every node that is near enough is out of use"
            )
        return texts

    def _show(self, hold: Hold | None, detail: str, now: float) -> None:
        status, rollout = self._status, self._rollout
        if hold is None and (failure := self._planner.failure):
            hold, detail = Hold.SOLVER_FAILED, f"no plan was found: {failure.fault}"
        if hold and hold != self._hold:
            self._announce(Notice("Held", f"the plan is held: {detail}", warning=True))
        elif self._hold and not hold:
            self._announce(Notice("Resumed", "planning goes on"))
        self._hold = status.hold = hold
        status.hold_detail = detail
        pending = self._course.pending if self._course else {}
        if self._rollout_began is not None and not pending:
            status.rollout_seconds, self._rollout_began = now - self._rollout_began, None
        barred = health.backed_off(self._state, now)
        troubled = {name for name, _ in (*barred, *rollout.writes.failures)}
        troubled |= (
            health.backed_off_services(self._state, now) | self._state.memory.bad_templates.keys()
        )
        status.service_backed_off = {name: name in troubled for name in self._state.services}
        status.service_pending = {name: pending.get(name, 0) for name in self._state.services}
        if steering := self._steering:
            status.route_failed = {name: name in steering.faults for name in self._state.services}
        status.placements_pending = sum(pending.values())
        status.placements_backed_off = len(barred)
        status.services_without_template = len(rollout.patience.without_template)
        status.cluster_writes.update(rollout.writes.done)
        rollout.writes.done.clear()

    def _announce(self, *notices: Notice) -> None:
        self._rollout.writes.announce(notices)


def _doubting_reports(survey: Survey, last: Period) -> Survey:
    """When too many nodes are reported down at once, only their pods' own state counts."""
    doubted = last.plan.prices.keys() & survey.sites.keys() - survey.drained
    return replace(survey, usable=survey.usable | doubted, serving=survey.serving | doubted)


def _whole_plan(period: Period) -> dict[str, Promise]:
    """What a release that waited for all pods had published: each placement, as one pod."""
    promises = {service: Promise() for service in period.plan.services}
    for (service, node), millicores in reserved_millicores(period.plan).items():
        promises[service].offers[node] = Offer(node, max(millicores, 1), period.plan.prices[node])
    return promises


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
    if not period.job.previous or period.job.previous.placements:
        for reason in why_nothing_sells(period.market, plan):
            log.warning("%s", reason)
