"""Gives the annealers and the provers their turns on the two cores."""

import math

from edgefare.optimizer.plan import Plan
from edgefare.optimizer.problem import Problem
from edgefare.optimizer.request import Request
from edgefare.optimizer.search.budget import CORES, Budget
from edgefare.optimizer.search.continuity import undo_needless_changes
from edgefare.optimizer.search.provers import FEW_NODES, Explorer, Prover
from edgefare.optimizer.search.standing import Standing
from edgefare.optimizer.search.team import PROVABLE_NODES, Team
from edgefare.optimizer.warmup import warm_up

_OPENING_SECONDS, _OPENING_NODES = 0.02, 5
_REPORT_SECONDS = 0.1
_ENDLESS_SECONDS = 60
# What it takes to write out and verify a plan.
_SECONDS_A_SERVICE, _SECONDS_A_DEMAND, _SECONDS_A_ROUTE = 1e-3, 1.5e-5, 2e-6


def plan(request: Request) -> Plan:
    warm_up()
    return Search(Problem(request)).run()


class Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        self._budget = Budget(self._request, self._report)
        self._standing = Standing(problem)
        self._team = Team(problem, self._standing, self._budget)
        self._reported, self._patience = -math.inf, 1.0

    def run(self) -> Plan:
        try:
            self._open()
            turn = 0
            while not self._standing.settled and self._budget.left > 0 and not self._is_endless():
                self._play_round(turn)
                turn += 1
        finally:
            self._budget.close()
        best, before = self._standing.best, self._team.before
        if best and before and self._standing.settled:
            best = undo_needless_changes(
                self._problem, best, before, lambda: self._budget.clock_left > 0
            )
        return self._standing.plan(best)

    def _is_endless(self) -> bool:
        """Without any limit, a search that can prove no more would never return."""
        unlimited = self._budget.left == math.inf and self._budget.used > _ENDLESS_SECONDS
        return unlimited and not self._standing.open_proofs()

    def _open(self) -> None:
        """Find a first plan, and settle a small market, without starting a thread."""
        for decision in filter(None, (self._team.before, self._team.bare)):
            self._standing.offer(decision)
        if self._tables.pairs.size:
            seconds = 1e-5 * min(self._tables.pairs.size, 500)
            self._budget.run_here(self._team.opener(seconds), seconds)
        self._gather(None)
        while self._budget.used < _OPENING_SECONDS and (provers := self._standing.open_proofs()):
            if len(self._tables.nodes) > _OPENING_NODES and self._tables.pairs.size:
                break
            self._budget.run_here(provers[0].jobs(1)[0], _OPENING_SECONDS)
            self._gather(provers[0])

    def _play_round(self, turn: int) -> None:
        prover, explorers = self._explorers_for(turn)
        annealers = self._team.for_round(CORES - len(explorers))
        seconds = self._patience * min(max(self._budget.used / 6, 0.005), 0.5)
        seconds = max(min([seconds, *(annealer.seconds_left for annealer in annealers)]), 0.005)
        steps, began = [explorer.steps for explorer in explorers], self._budget.used
        self._budget.run_together([*annealers, *explorers], seconds)
        self._team.account(self._budget.used - began)
        if explorers:  # an interrupted knapsack starts again, so it needs a longer round
            stalled = any(e.steps == before for e, before in zip(explorers, steps, strict=True))
            self._patience = min(max(self._patience * (2 if stalled else 0.8), 1), 1e3)
        self._gather(prover)

    def _explorers_for(self, turn: int) -> tuple[Prover | None, list[Explorer]]:
        provers, nodes = self._standing.open_proofs(), len(self._tables.nodes)
        if nodes > PROVABLE_NODES and turn // 2 % 10:
            provers = [prover for prover in provers if not prover.branches]
        if nodes > PROVABLE_NODES and self._standing.may_waive_less and turn % 3 == 2:
            provers = []
        if not provers:
            return None, []
        prover = provers[turn % len(provers)]
        alone = nodes <= PROVABLE_NODES and turn // 2 % (4 if nodes <= FEW_NODES else 2) > 0
        return prover, prover.jobs(CORES if alone or not self._tables.pairs.size else 1)

    def _gather(self, prover: Prover | None) -> None:
        if prover:
            self._standing.review(prover)
        self._team.hand_in()
        self._standing.aim_proofs()
        self._budget.reserve = min(self._closing_seconds(), self._request.time_limit / 2)
        self._report()

    def _closing_seconds(self) -> float:
        (services, points), best = self._tables.demand.shape, self._standing.best
        placements = max(best.decision.placed.sum() if best else 0, len(self._tables.nodes))
        per_point = _SECONDS_A_DEMAND * services + _SECONDS_A_ROUTE * placements
        return 0.005 + _SECONDS_A_SERVICE * services + per_point * points

    def _report(self) -> None:
        if self._request.progress and self._request.elapsed - self._reported >= _REPORT_SECONDS:
            self._reported = self._request.elapsed
            self._request.progress(self._standing.progress())
