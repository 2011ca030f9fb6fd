"""One turn of the leader: the order in which it plans, publishes, moves pods and steers."""

from collections.abc import Callable
from dataclasses import replace

from edgefare.daemon.demand.accuracy import churn_after
from edgefare.daemon.leader.planner import Planner
from edgefare.daemon.leader.publisher import Publisher
from edgefare.daemon.leader.reporter import Reporter
from edgefare.daemon.leader.scheduler import Scheduler
from edgefare.daemon.leader.steering import Steering
from edgefare.daemon.lookout import Lookout
from edgefare.daemon.planning.attempt import Attempt, cannot_run
from edgefare.daemon.planning.period import Period
from edgefare.daemon.planning.schedule import Hold
from edgefare.daemon.ports import Clock, Cluster, Router, Solver
from edgefare.daemon.rollout.rollout import Course, Goal, Rollout
from edgefare.daemon.session.session import Session
from edgefare.daemon.state import health
from edgefare.daemon.state.survey import Survey
from edgefare.daemon.status import Status

# With nothing changed, the rollout is looked at again after this long, for its deadlines.
REVIEW_SECONDS = 0.25


class Leader:
    def __init__(
        self,
        session: Session,
        lookout: Lookout,
        cluster: Cluster,
        router: Router | None,
        solver: Solver,
        clock: Clock,
        status: Status,
        may_write: Callable[[], bool],
        now: float,
    ) -> None:
        self._session, self._state, self._lookout = session, session.state, lookout
        self._planner = Planner(session, solver, clock, status)
        self._scheduler = Scheduler(session, self._planner, lookout, clock, now)
        self._publisher = Publisher(session, clock)
        self._rollout = Rollout(cluster, self._state, may_write)
        self._steering = (
            Steering(router, self._state, self._publisher, may_write) if router else None
        )
        self._reporter = Reporter(status, self._state, self._rollout, self._publisher)
        self._course: Course | None = None
        self._reviewed: tuple[object, float] = (None, now)
        self._shortfall_at_start = 0
        self._is_fenced_in = False
        health.shorten_backoffs(self._state, now)

    @property
    def is_busy(self) -> bool:
        """The ledger has work left, or an answer may come at any moment from solver or cluster."""
        is_metering = self._session.books and self._session.books.needs_saving
        return self._planner.is_busy or bool(self._rollout.writes.under_way or is_metering)

    def turn(self, steady_time: Callable[[], float]) -> None:
        state, rollout, reporter = self._state, self._rollout, self._reporter
        # Before the survey, so that it shows what these writes did.
        writes_ended = rollout.writes.collect(steady_time())
        survey = self._lookout.survey(self._session, steady_time())
        now = steady_time()
        self._publisher.follow_contracts(now)
        reporter.announce(*rollout.patience.review_templates(survey, now))
        barred = cannot_run(state, rollout.patience.without_template, now)
        has_shrunk = bool(self._course and self._course.shortfall > self._shortfall_at_start)
        decision = self._scheduler.decide(survey, barred, has_shrunk, now)

        # What is lost leaves the published routing before anything is solved.
        trusted = survey
        if last := self._session.period:
            if decision.hold is Hold.MASS_FAILURE:
                trusted = _doubting_reports(survey, last)
            if self._steering:  # new allocations take longer to work out than dropping a weight
                self._steering.steer(trusted)
            inputs = trusted, decision.frozen, state.services.keys() & last.plan.services
            if writes_ended or inputs != self._reviewed[0] or self._is_time_to_review(now):
                self._reviewed = inputs, now
                self._move_on(last, trusted, decision.frozen, now)

        if made := self._scheduler.advance(decision, survey, barred, now):
            self._begin_period(*made, survey, now)
        if period := self._session.period:
            marks = self._steering.steer(trusted) if self._steering else {}
            self._publisher.publish_between_plans(period, marks, now)
            reporter.show_use(now)
            reporter.show_guarantees()
        reporter.show_hold(*self._scheduler.why_held(survey, decision.due, now))
        reporter.show_rollout(self._course.pending if self._course else {}, now)
        if self._steering:
            reporter.show_routes(self._steering)

    def close(self) -> None:
        self._planner.stop("this replica starts over")
        self._rollout.writes.close()
        if self._steering:
            self._steering.close()

    def _is_time_to_review(self, now: float) -> bool:
        course = self._course
        unsettled = not course or course.pending or course.promises != self._state.memory.promises
        return bool(unsettled) and now - self._reviewed[1] >= REVIEW_SECONDS

    def _begin_period(self, attempt: Attempt, period: Period, survey: Survey, now: float) -> None:
        """A new plan is published whole, with what each service has of it so far."""
        memory, last = self._state.memory, self._session.period
        if last and period.market.forecast:
            seconds = (period.time - last.time).total_seconds()
            memory.churn = churn_after(memory.churn, last.plan, period.plan, seconds)
        self._publisher.begin_period(attempt.seen, period)
        self._shortfall_at_start = self._move_on(period, survey, False, now).shortfall
        self._reporter.period_published(period, last, attempt.pins_fault, now)

    def _move_on(self, period: Period, survey: Survey, frozen: bool, now: float) -> Course:
        """Publish first, so that no pod is taken below what its service has been told."""
        goal = Goal(period.market, period.plan, period.accounts)
        self._course = course = self._rollout.course(goal, survey, frozen)
        self._shortfall_at_start = min(self._shortfall_at_start, course.shortfall)
        has_saved = self._publisher.publish(period, course.promises, now)
        if course.steps and not (has_saved or self._is_fenced_in):
            self._session.save()  # a leader that has been replaced fails here
        self._is_fenced_in = bool(course.steps)
        draining = self._steering.draining(course.steps, survey, now) if self._steering else ()
        if self._steering and self._steering.is_failing_over:  # those writes go first
            draining = {step.pair for step in course.steps}
        self._rollout.follow(course, survey, frozen, now, draining)
        return course


def _doubting_reports(survey: Survey, last: Period) -> Survey:
    """When too many nodes are reported down at once, only their pods' own state counts."""
    doubted = last.plan.prices.keys() & survey.sites.keys() - survey.drained
    return replace(survey, usable=survey.usable | doubted, serving=survey.serving | doubted)
