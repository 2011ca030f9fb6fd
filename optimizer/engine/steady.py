"""Plans for a market with a forecast: for the most expected profit, less a charge for change.

The plan before is the one to beat. Annealing proposes others, each for one possible demand, and
every proposal is judged over all the scenarios. Work is counted, not timed, so a plan repeats.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine import continuity
from edgefare.optimizer.engine.anneal.annealer import REFINE, SHAKE, Annealer, Recipe
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.bound.provers import ProfitProver
from edgefare.optimizer.engine.jit import Array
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
ADD_CHARGE, DROP_CHARGE, PRICE_CHARGE = 0.014, 0.002, 0.014
# Seconds of work for each route and period, and the least in all.
WORK_A_ROUTE, LEAST_WORK = 4e-5, 0.01
# A plan from nothing, or after a loss, gets a full search with this many times the work.
FRESH_EFFORT = 10
# Shares of a period's work: for one proposal, and for the bound.
PROPOSAL_SHARE, BOUND_SHARE = 0.08, 0.02
# A proposal that is this many service charges behind after coarse quotas will not catch up.
HOPELESS = 0.02
STIR = Recipe((0.015, 0.001))


class Judged(NamedTuple):
    decision: Decision
    score: Score
    """Its profit is the expected one, less fines and charges."""
    is_short: bool


class SteadySearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        request, tables = self._request, self._tables
        self._outlook = request.outlook or Outlook(tables.demand[None], tables.demand)
        self._expecter = Expecter(problem, self._outlook) if problem.rations else None
        self._before = continuity.previous_decision(problem)
        self._unit = problem.most_revenue / len(tables.services)
        work = request.work_limit or max(WORK_A_ROUTE * tables.eligible.size, LEAST_WORK)
        self._work, self._spent = min(work, request.time_limit / 2), 0.0
        self._random = np.random.default_rng(request.seed)
        self._proven: Plan | None = None

    def run(self) -> Plan:
        kept = self._judge(self._before.copy(), None) if self._before else None
        best = kept
        if kept is None or any(kept.score[:2]) or self._lost_ground():
            self._proven = self._search_afresh()
            if self._proven.status == "infeasible":
                return self._proven
            fresh = self._problem.decision_in(self._proven)
            best = self._better(best, self._judge(fresh.copy(), None) or self._as_it_is(fresh))
        assert best
        for turn in range(1000):
            if self._work_used() >= self._work or self._request.seconds_left < self._request.elapsed:
                break
            if proposal := self._propose(best, turn):
                best = self._better(best, self._judge(proposal, best))
        return self._plan(self._settled(best))

    def _lost_ground(self) -> bool:
        """Part of the plan before cannot stay, or a service is new. Charges must not slow that."""
        previous, market = self._request.previous, self._request.market
        assert previous and self._before
        names = {service.name for service in market.services}
        stays = sum(name in names for name, _ in previous.placements)
        return self._before.placed.sum() < stays or not names <= previous.services.keys()

    def _search_afresh(self) -> Plan:
        request = self._request
        if request.outlook:
            work = min(FRESH_EFFORT * self._work, request.time_limit / 2)
            request = replace(request, work_limit=work)
        return Search(Problem(replace(request, time_limit=0.75 * request.time_limit))).run()

    def _work_used(self) -> float:
        judging = self._expecter.meter["work"][0] if self._expecter else 0
        return self._spent + judging / WORK_PER_SECOND

    def _propose(self, best: Judged, turn: int) -> Decision | None:
        tables = self._charged(self._demand_for(best, turn))
        annealer = Annealer(self._problem, tables, Sampler(tables), self._random.integers(2**23))
        seconds, recipe = PROPOSAL_SHARE * self._work, (REFINE, STIR, SHAKE)[self._random.integers(3)]
        root = continuity.root_of(self._problem.roots, best.decision)
        if self._random.random() < 0.25:
            root = self._random.integers(len(self._problem.roots))
        annealer.begin(best.decision, seconds, recipe, root)
        annealer.run()
        self._spent += seconds
        if not (found := annealer.take_best()):
            return None
        decision = found[1]
        same = (decision.level == best.decision.level).all() and (
            decision.placed == best.decision.placed
        ).all()
        if same and (decision.waived >= best.decision.waived).all():
            return None
        decision.waived[:] &= best.decision.waived
        return decision

    def _demand_for(self, best: Judged, turn: int) -> Array:
        """The guess or a scenario. While limits are at risk, the peak for those who have them."""
        scenarios, services = self._outlook.scenarios, np.arange(len(self._tables.services))
        demand = self._tables.demand
        if self._expecter and self._random.random() < 0.5:
            demand = scenarios[self._random.integers(len(scenarios), size=len(services)), services]
        if best.is_short and turn % 3 < 2:
            return np.where(self._tables.services["waivable"][:, None], self._outlook.peak, demand)
        return demand

    def _charged(self, demand: Array) -> Tables:
        tables = with_demand(self._request.market, self._tables, demand)
        if not self._before:
            return tables
        nodes, pairs = tables.nodes.copy(), tables.pairs.copy()
        nodes["reprice_charge"], nodes["last_level"] = PRICE_CHARGE * self._unit, self._before.level
        pairs["cost"] += self._unit * np.where(self._before.placed, -DROP_CHARGE, ADD_CHARGE)
        pairs["may_idle"] |= self._before.placed
        return tables._replace(nodes=nodes, pairs=pairs)

    def _score(self, decision: Decision, earned: float) -> Score:
        score, before = self._problem.score(decision, earned), self._before
        if before is None:
            return score
        charge = ADD_CHARGE * (decision.placed > before.placed).sum()
        charge += DROP_CHARGE * (decision.placed < before.placed).sum()
        charge += PRICE_CHARGE * (decision.level != before.level).sum()
        return score._replace(profit=score.profit - self._unit * charge)

    def _judge(self, decision: Decision, rival: Judged | None) -> Judged | None:
        """With its best quotas. None if it is no plan, or plainly worse than the rival."""
        decision.level[~decision.placed.any(axis=0) & self._problem.roots["may_rest"][0]] = OFF
        if not self._expecter:
            earned = self._problem.settle(decision)
            valid = self._problem.evaluate(decision)
            return Judged(decision, self._score(decision, earned), False) if valid else None
        for steps in (COARSE_STEPS, FINE_STEPS):
            earned, is_short = self._expecter.expect(decision, steps)
            score = self._score(decision, earned)
            if rival and not is_short and rival.score.beats(score, HOPELESS * self._unit):
                return None
        return Judged(decision, score, is_short) if self._problem.evaluate(decision) else None

    def _as_it_is(self, decision: Decision) -> Judged:
        assert self._expecter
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
        prover.lower_ceiling(True)
        least = not candidate.score.waived
        return self._problem.plan_of(candidate).model_copy(
            update={"bound": prover.bound, "waivers_proven_least": least}
        )
