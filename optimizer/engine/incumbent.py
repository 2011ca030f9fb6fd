"""The best plan so far, and what is proven about it."""

import numpy as np

from edgefare.optimizer.engine.bound.provers import ConcessionProver, ProfitProver, Prover
from edgefare.optimizer.engine.infeasibility import infeasible_plan
from edgefare.optimizer.engine.problem import Candidate, Problem, Score
from edgefare.optimizer.engine.quotas.spare import with_spare_granted
from edgefare.optimizer.engine.tables import OFF, Decision
from edgefare.optimizer.model.errors import InputError, SolveError
from edgefare.optimizer.model.plan import Plan
from edgefare.optimizer.request import Progress


class Incumbent:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request = problem, problem.request
        self.best: Candidate | None = None
        self.profit = ProfitProver(problem)
        self._concessions: ConcessionProver | None = None

    @property
    def settled(self) -> bool:
        return self._concedes_least and (self.profit.exhausted or not self._usable)

    @property
    def _usable(self) -> bool:
        return self.best is not None and not (self._request.strict and self.best.score.waived)

    @property
    def _concedes_least(self) -> bool:
        return self._concessions is None or self._concessions.exhausted

    @property
    def may_waive_less(self) -> bool:
        return self._concessions is not None and not self._concessions.waivers_least

    def open_proofs(self) -> list[Prover]:
        provers = [self._concessions, self.profit if self._usable else None]
        return [prover for prover in provers if prover and not (prover.exhausted or prover.stuck)]

    def would_take(self, score: Score) -> bool:
        """An equally good plan does not replace the one that came first."""
        return not self.best or score.beats(self.best.score, self._problem.money_noise / 2)

    def offer(self, decision: Decision) -> bool:
        """Keep it if it is the best. False if it is no plan at all."""
        empty = ~decision.placed.any(axis=0) & self._problem.roots["may_rest"][0]
        level = np.where(empty, OFF, decision.level)
        candidate = self._problem.evaluate(decision._replace(level=level))
        if candidate and self.would_take(candidate.score):
            self.best = candidate
        return candidate is not None

    def review(self, prover: Prover) -> None:
        confirmed = [self.offer(find) for find in prover.finds()]
        prover.lower_ceiling(all(confirmed))

    def aim_proofs(self) -> None:
        if not self._concessions and (not self.best or any(self.best.score[:2])):
            self._concessions = ConcessionProver(self._problem)
        if self.best:
            self.profit.aim(self.best.score)
            if self._concessions:
                self._concessions.aim(self.best.score)

    def progress(self) -> Progress:
        if not self.best or not self._usable:
            return Progress(self._request.elapsed, None, None)
        waived, _, profit = self.best.score
        return Progress(self._request.elapsed, profit, max(self.profit.bound, profit), waived)

    def plan(self, best: Candidate | None) -> Plan:
        """The answer, from the best candidate or one that is as good."""
        if best is None or not self._usable:
            if not self._concedes_least:
                raise SolveError(
                    "time ran out before a plan was found, or a proof that none exists"
                )
            if best is None and not self._request.strict:
                raise InputError("no plan keeps the pins: they overfill a node")
            return infeasible_plan(self._problem, best)
        if self._problem.rations:
            best = best._replace(decision=with_spare_granted(self._problem, best.decision))
        self._problem.leave_surcharges(best.decision)
        return self._problem.plan_of(best).model_copy(
            update={
                "status": "optimal" if self.settled else "feasible",
                "bound": best.score.profit if self.profit.exhausted else self.profit.bound,
                "waivers_proven_least": not self._concessions or self._concessions.waivers_least,
            }
        )
