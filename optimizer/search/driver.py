"""Gives the annealers and the provers their turns, and keeps the best plan."""

import math

import numpy as np

from edgefare.optimizer.errors import InputError, SolveError
from edgefare.optimizer.kernels.tables import OFF, Decision, new_decision
from edgefare.optimizer.plan import Plan
from edgefare.optimizer.problem import Candidate, Problem
from edgefare.optimizer.request import Progress, Request
from edgefare.optimizer.search.annealer import Annealer, within
from edgefare.optimizer.search.budget import Budget, Job
from edgefare.optimizer.search.infeasibility import infeasible_plan
from edgefare.optimizer.search.provers import ConcessionProver, ProfitProver
from edgefare.optimizer.warmup import warm_up

_OPENING_SECONDS = 0.01
_REPORT_SECONDS = 0.1


def plan(request: Request) -> Plan:
    warm_up()
    search = Search(Problem(request))
    try:
        search.run()
    finally:
        search.budget.close()
    return search.conclusion()


class Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._request = problem, problem.request
        self.budget = Budget(self._request, 0.0, self._report)
        self.best: Candidate | None = None
        self._annealers = [Annealer(problem, 2 * self._request.seed)]
        self._profit = ProfitProver(problem)
        self._concessions: ConcessionProver | None = None
        self._start = self._bare_decision()
        self._reported = -math.inf

    def run(self) -> None:
        self._open()
        if not self._settled():
            self._annealers.append(Annealer(self.problem, 2 * self._request.seed + 1))
        turn, patience = 0, 1.0
        while not self._settled() and self.budget.left > 0:
            prover = self._prover_for(turn)
            annealers = self._annealers[: 1 if prover else 2]
            for annealer in annealers:
                if annealer.resting:
                    self._begin_cycle(annealer)
            jobs: list[Job] = [*annealers, prover] if prover else [*annealers]
            seconds = patience * min(max(self.budget.used / 8, 0.01), 0.5)
            seconds = max(min(seconds, *(a.seconds_left for a in annealers)), 0.005)
            steps, began = prover.steps if prover else 0, self.budget.used
            work = [int(annealer.meter["work"][0]) for annealer in annealers]
            self.budget.run_together(jobs, seconds, lambda: True)
            for annealer, before in zip(annealers, work, strict=True):
                annealer.account(self.budget.used - began, annealer.meter["work"][0] - before)
            if prover:  # an interrupted knapsack starts again, so it needs a longer round
                patience = 2 * patience if prover.steps == steps else max(patience / 2, 1.0)
            self._gather()
            turn += 1

    def _open(self) -> None:
        """Settle a small market in this thread, or else find a first plan."""
        if previous := self._request.previous:
            waived = [name for name, share in previous.services.items() if share.waived]
            kept = self.problem.decision_of(previous.prices, previous.placements, waived)
            self._start = self._obeying_pins(kept)
            self._offer(self._start)
        self._offer(self._bare_decision())
        tables = self.problem.tables
        if tables.pairs.size:
            seconds = min(2e-5 * tables.pairs.size, _OPENING_SECONDS)
            self._annealers[0].begin(self._start, seconds, 0.0 if previous else 1.0)
            self.budget.run_here(self._annealers[0], seconds)
        self._gather()
        while len(tables.nodes) <= 6 and self.budget.used < _OPENING_SECONDS:
            if self._settled() or not (prover := self._prover_for(0)) or self.budget.left <= 0:
                break
            self.budget.run_here(prover, _OPENING_SECONDS)
            self._gather()

    def _bare_decision(self) -> Decision:
        """Nothing but what the pins ask for."""
        bare = new_decision(self.problem.tables)
        bare.waived[:] = True
        return self._obeying_pins(bare)

    def _obeying_pins(self, decision: Decision) -> Decision:
        tables, roots = self.problem.tables, self.problem.roots
        placed = (decision.placed | tables.pairs["required"]) & ~tables.pairs["barred"]
        level = decision.level
        fits = ((roots["low"] <= level) & (level <= roots["high"])).sum(axis=1)
        waived = decision.waived & tables.services["waivable"]
        return within(roots[fits.argmax()], Decision(level, placed, waived))

    def _begin_cycle(self, annealer: Annealer) -> None:
        left, seconds = self.budget.left, max(3 * self.budget.used, 0.01)
        start = self.best.decision if self.best else self._start
        annealer.begin(start, left if 3 * seconds > left else seconds, 1.0)

    def _prover_for(self, turn: int) -> ProfitProver | ConcessionProver | None:
        provers: list[ProfitProver | ConcessionProver] = []
        if self._concessions and not self._concessions.finished and not self._concessions.stuck:
            provers.append(self._concessions)
        if self._usable and not self._profit.exhausted and not self._profit.stuck:
            provers.append(self._profit)
        return provers[turn % len(provers)] if provers else None

    @property
    def _usable(self) -> bool:
        return self.best is not None and not (self._request.strict and self.best.score.waived)

    @property
    def _concedes_least(self) -> bool:
        return self._concessions is None or self._concessions.finished

    def _settled(self) -> bool:
        return self._concedes_least and (self._profit.exhausted or not self._usable)

    def _gather(self) -> None:
        for annealer in self._annealers:
            score, decision = annealer.best
            best = self.best.score if self.best else None
            if score.waived < math.inf and (not best or score.beats(best, self.problem.money_noise)):
                self._offer(decision)
        for prover in (self._profit, self._concessions):
            if prover and (find := prover.take_find()):
                self._offer(find)
        if not self._concessions and (not self.best or any(self.best.score[:2])):
            self._concessions = ConcessionProver(self.problem)
        if self.best:
            self._profit.aim(self.best.score)
            if self._concessions:
                self._concessions.aim(self.best.score)
        self._report()

    def _offer(self, decision: Decision) -> None:
        empty = ~decision.placed.any(axis=0) & self.problem.roots["may_rest"][0]
        candidate = self.problem.evaluate(decision._replace(level=np.where(empty, OFF, decision.level)))
        if not candidate:
            return
        if not self.best or candidate.score.beats(self.best.score, self.problem.money_noise / 2):
            self.best = candidate
            self.budget.reserve = 0.002 + 3e-5 * len(candidate.flows)

    def _report(self) -> None:
        listener, seconds = self._request.progress, self._request.elapsed
        if listener and seconds - self._reported >= _REPORT_SECONDS:
            self._reported = seconds
            if self.best and self._usable:
                score = self.best.score
                listener(Progress(seconds, score.profit, self._profit.bound, score.waived))
            else:
                listener(Progress(seconds, None, None))

    def conclusion(self) -> Plan:
        if self.best is None or not self._usable:
            if not self._concedes_least:
                raise SolveError("the search ended before it found a plan or proved that none exists")
            if self.best is None:
                raise InputError("no plan keeps the pins: they overfill a node")
            return infeasible_plan(self.problem, self.best)
        proven = self._settled()
        return self.problem.plan_of(self.best).model_copy(
            update={
                "status": "optimal" if proven else "feasible",
                "bound": self.best.score.profit if self._profit.exhausted else self._profit.bound,
                "waivers_proven_least": not self._concessions or self._concessions.waivers_least,
            }
        )
