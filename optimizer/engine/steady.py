"""Plans for a market with a forecast: for the most expected profit, less a charge for change.

The plan before is the one to beat. Annealing proposes others, each for one possible demand, and
every proposal is judged over all the scenarios. Work is counted, not timed, so a plan repeats.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine import continuity
from edgefare.optimizer.engine.anneal.annealer import (
    RATIONED_ROUTES,
    REFINE,
    SHAKE,
    Annealer,
    Recipe,
    unrationed,
)
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.arrays import Flags, Floats
from edgefare.optimizer.engine.bound.provers import ProfitProver
from edgefare.optimizer.engine.problem import Candidate, Problem, Score
from edgefare.optimizer.engine.quotas.expectation import COARSE_STEPS, FINE_STEPS, Expecter
from edgefare.optimizer.engine.search import Search
from edgefare.optimizer.engine.tables import OFF, Decision, Tables
from edgefare.optimizer.engine.tabulation import with_demand
from edgefare.optimizer.engine.timekeeper import WORK_PER_SECOND
from edgefare.optimizer.model.outlook import Outlook
from edgefare.optimizer.model.plan import Plan

# What a change must be expected to gain for an hour, as a share of a service's mean takings at the
# top price. Taking a placement away costs little, or an idle one would stay for ever.
ADD_CHARGE, DROP_CHARGE, PRICE_CHARGE = 0.009, 0.003, 0.007
# Where changes have been frequent they have not lasted, so the next must gain more: twice as much
# at this many changes a service and day, and so on up to a limit.
CALM_CHURN, MOST_DAMPING = 5.0, 20.0
# Seconds of work for each route and period, and the least in all.
WORK_A_ROUTE, LEAST_WORK = 4e-5, 0.01
# Search pays where changes have lately been found, so the work follows churn: it is the above at
# this many changes a service and day, and stays within these multiples of that.
USUAL_CHURN, EFFORT_RANGE = 4.0, (0.8, 3.0)
# A plan from nothing, or after a loss, gets a full search with this many times the work.
FRESH_EFFORT = 10
# Shares of a period's work: for one proposal, and for the bound.
PROPOSAL_SHARE, BOUND_SHARE = 0.08, 0.02
# A proposal that is this share of a service's takings behind after coarse quotas will not catch up.
HOPELESS = 0.02
# Between the other two recipes: it changes the plan without forgetting it.
_STIR = Recipe((0.015, 0.001))
RECIPES = (REFINE, _STIR, SHAKE)
# Under one flat price, this share of the proposals tries another.
OTHER_PRICE_ODDS = 0.25
# A plan that waives, or exceeds the limits, gets a full search once in this many periods.
CONCESSION_REVIEW = 6
# The share of the time limit that is kept for finishing and verifying the plan.
CLOSING_SHARE = 0.2


class Judged(NamedTuple):
    decision: Decision
    score: Score
    """Its profit is the expected one, less fines and charges."""
    is_short: bool


# Trials within quotas are slow, so in a large market some proposals do without.
_UNRATIONED_ODDS = 0.5
_SCENARIO_ODDS = 0.5  # with quotas, this share of the proposals is for a scenario and not the guess
_PEAK_PERIOD, _PEAK_TURNS = 3, 2  # while limits are at risk, most proposals are for the peak


class SteadySearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        request, tables = self._request, self._tables
        self._outlook = request.outlook or Outlook(tables.demand[None], tables.demand)
        self._expecter = Expecter(problem, self._outlook) if problem.rations else None
        self._before = continuity.previous_decision(problem)
        self._takings = problem.most_revenue / len(tables.services)
        effort = (
            np.clip((self._outlook.churn / USUAL_CHURN) ** 2, *EFFORT_RANGE) if self._before else 1
        )
        work = request.work_limit or max(WORK_A_ROUTE * tables.eligible.size, LEAST_WORK) * float(
            effort
        )
        self._work, self._spent = min(work, request.time_limit / 2), 0.0
        self._random = np.random.default_rng(request.seed)
        self._displaced = self._displaced_services()
        self._proven: Plan | None = None

    def run(self) -> Plan:
        best = self._judge(self._before.copy(), None) if self._before else None
        is_routine = self._before and self._request.outlook and not self._displaced.any()
        concedes = best and any(best.score[:2]) and self._request.seed % CONCESSION_REVIEW == 0
        if is_routine and not concedes:
            best = self._improved(best)
        if best is None or concedes or not is_routine:
            self._proven = self._search_afresh()
            if self._proven.status == "infeasible":
                return self._proven
            fresh = self._problem.decision_in(self._proven)
            best = self._better(best, self._judge(fresh.copy(), None) or self._as_it_is(fresh))
            self._work += self._work_used()
            best = self._improved(best)
        assert best
        return self._plan(self._settled(best))

    def _improved(self, best: Judged | None) -> Judged | None:
        """Proposals start from the best plan, or if there is none yet, from the one before."""
        for turn in count():
            has_time = self._request.seconds_left > self._request.time_limit * CLOSING_SHARE
            start = best.decision if best else self._before
            if self._work_used() >= self._work or not has_time or start is None:
                break
            demand = self._demand_for(best, turn) if best else self._tables.demand
            if proposal := self._propose(start, demand, is_valid=best is not None):
                best = self._better(best, self._judge(proposal, best))
        return best

    def _displaced_services(self) -> Flags:
        """Those that are new, or have lost a node. No charge keeps them from another."""
        previous, services = self._request.previous, self._request.market.services
        if not (previous and self._before):
            return np.zeros(len(services), np.bool_)
        shares = (previous.services.get(service.name) for service in services)
        had = np.array([len(share.vcpu) if share else np.inf for share in shares])
        return self._before.placed.sum(axis=1) < had

    def _charges(self, before: Decision) -> tuple[Floats, Floats]:
        """For placing each pair, which is negative where leaving costs, and for each new price."""
        damping = min(1 + (self._outlook.churn / CALM_CHURN) ** 2, MOST_DAMPING)
        unit, is_upset = self._takings * damping, self._displaced.any()
        adding = np.where(self._displaced[:, None], 0, ADD_CHARGE)
        repricing = np.where(is_upset & (before.level == OFF), 0, PRICE_CHARGE)
        return unit * np.where(before.placed, -DROP_CHARGE, adding), unit * repricing

    def _search_afresh(self) -> Plan:
        request = self._request
        if request.outlook:
            work = min(FRESH_EFFORT * self._work, request.time_limit / 2)
            request = replace(request, work_limit=work)
        time_limit = request.time_limit * (1 - 2 * CLOSING_SHARE)
        return Search(Problem(replace(request, time_limit=time_limit))).run()

    def _work_used(self) -> float:
        judging = self._expecter.meter["work"][0] if self._expecter else 0
        return self._spent + judging / WORK_PER_SECOND

    def _propose(self, start: Decision, demand: Floats, is_valid: bool) -> Decision | None:
        tables, random, roots = self._charged(demand), self._random, self._problem.roots
        if tables.eligible.size > RATIONED_ROUTES and random.random() < _UNRATIONED_ODDS:
            tables = unrationed(tables)
        annealer = Annealer(self._problem, tables, Sampler(tables), int(random.integers(2**23)))
        seconds, recipe = PROPOSAL_SHARE * self._work, RECIPES[random.integers(len(RECIPES))]
        root = continuity.root_of(roots, start)
        if random.random() < OTHER_PRICE_ODDS:
            root = int(random.integers(len(roots)))
        annealer.begin(start, seconds, recipe, root)
        annealer.run()
        self._spent += seconds
        if not (found := annealer.take_best()):
            return None
        decision = found[1]
        if is_valid:
            decision.waived[:] &= start.waived  # it may have been waived for another demand
            if all(map(np.array_equal, decision[:3], start[:3])):
                return None
        return decision

    def _demand_for(self, best: Judged, turn: int) -> Floats:
        """The guess or a scenario. While limits are at risk, the peak for those who have them."""
        scenarios, services = self._outlook.scenarios, np.arange(len(self._tables.services))
        demand = self._tables.demand
        if self._expecter and self._random.random() < _SCENARIO_ODDS:
            demand = scenarios[self._random.integers(len(scenarios), size=len(services)), services]
        if best.is_short and turn % _PEAK_PERIOD < _PEAK_TURNS:
            return np.where(self._tables.services["waivable"][:, None], self._outlook.peak, demand)
        return demand

    def _charged(self, demand: Floats) -> Tables:
        tables = with_demand(self._request.market, self._tables, demand)
        if not self._before:
            return tables
        nodes, pairs = tables.nodes.copy(), tables.pairs.copy()
        placing, nodes["reprice_charge"] = self._charges(self._before)
        nodes["last_level"] = self._before.level
        pairs["cost"] += placing
        pairs["may_idle"] |= self._before.placed
        return tables._replace(nodes=nodes, pairs=pairs)

    def _score(self, decision: Decision, earned: float) -> Score:
        score, before = self._problem.score(decision, earned), self._before
        if before is None:
            return score
        placing, repricing = self._charges(before)
        charge = np.abs(placing)[decision.placed != before.placed].sum()
        charge += repricing[decision.level != before.level].sum()
        return score._replace(profit=score.profit - charge)

    def _judge(self, decision: Decision, rival: Judged | None) -> Judged | None:
        """With its best quotas. None if it is no plan, or plainly worse than the rival."""
        decision.level[~decision.placed.any(axis=0) & self._problem.roots["may_rest"][0]] = OFF
        if not self._expecter:
            return self._as_it_is(decision) if self._problem.evaluate(decision) else None
        for steps in (COARSE_STEPS, FINE_STEPS):
            earned, is_short = self._expecter.expect(decision, steps)
            score = self._score(decision, earned)
            if rival and not is_short and rival.score.beats(score, HOPELESS * self._takings):
                return None
        return Judged(decision, score, is_short) if self._problem.evaluate(decision) else None

    def _as_it_is(self, decision: Decision) -> Judged:
        if not self._expecter:
            return Judged(decision, self._score(decision, self._problem.settle(decision)), False)
        earned, is_short = self._expecter.expect(decision)
        return Judged(decision, self._score(decision, earned), is_short)

    def _better(self, one: Judged | None, other: Judged | None) -> Judged | None:
        noise = self._problem.money_noise
        return other if other and (not one or other.score.beats(one.score, noise)) else one

    def _settled(self, best: Judged) -> Candidate:
        return next(filter(None, map(self._problem.evaluate, self._finishes(best.decision))))

    def _finishes(self, decision: Decision) -> Iterator[Decision]:
        if self._expecter:
            finished = decision.copy()
            self._expecter.grant_spare(finished)
            if self._before:
                self._expecter.hold_still(finished, self._before)
            yield finished
        yield decision

    def _plan(self, candidate: Candidate) -> Plan:
        prover = ProfitProver(self._problem)
        prover.aim(candidate.score)
        explorer = prover.jobs(1)[0]
        explorer.meter["limit"] = int(BOUND_SHARE * self._work * WORK_PER_SECOND)
        explorer.run()
        prover.lower_ceiling(all(map(self._problem.evaluate, prover.finds())))
        plan, bound = self._problem.plan_of(candidate), prover.bound
        claims = {"status": "feasible", "waivers_proven_least": not candidate.score.waived}
        if self._proven:
            theirs = self._problem.score(self._problem.decision_in(self._proven), 0.0)
            if theirs[:2] == candidate.score[:2] and self._proven.bound is not None:
                bound = max(min(bound, self._proven.bound), plan.profit)
                claims["waivers_proven_least"] = self._proven.waivers_proven_least
                if (
                    self._proven.status == "optimal"
                    and bound - plan.profit <= self._problem.money_noise
                ):
                    claims["status"] = "optimal"
        return plan.model_copy(update=claims | {"bound": bound})
