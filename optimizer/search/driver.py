"""Gives the annealers and the provers their turns on the two cores."""

import math

import numpy as np

from edgefare.optimizer.plan import Plan
from edgefare.optimizer.problem import Problem
from edgefare.optimizer.request import Request
from edgefare.optimizer.search import continuity
from edgefare.optimizer.search.annealer import REFINE, REPAIR, RESHAPE, SHAKE, Annealer, Recipe
from edgefare.optimizer.search.budget import CORES, WORK_PER_SECOND, Budget
from edgefare.optimizer.search.provers import FEW_NODES, Explorer, Prover
from edgefare.optimizer.search.sampling import Sampler
from edgefare.optimizer.search.standing import Standing
from edgefare.optimizer.warmup import warm_up

_OPENING_SECONDS = 0.005
_REPORT_SECONDS = 0.1
_PROVABLE_NODES = 12  # beyond this, splitting boxes gains less than a second annealer
_CHECK_SECONDS_A_FLOW = 4e-5


def plan(request: Request) -> Plan:
    warm_up()
    return Search(Problem(request)).run()


class Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        self._budget = Budget(self._request, self._report)
        self._standing = Standing(problem)
        self._sampler = Sampler(problem.tables)
        self._annealers = [Annealer(problem, self._sampler, CORES * self._request.seed)]
        self._before = continuity.previous_decision(problem)
        self._bare = continuity.bare_decision(problem)
        self._reported, self._patience = -math.inf, 1.0

    def run(self) -> Plan:
        try:
            self._open()
            turn = 0
            while not self._standing.settled and self._budget.left > 0:
                self._play_round(turn)
                turn += 1
        finally:
            self._budget.close()
        best = self._standing.best
        if best and self._before and self._standing.settled:
            best = continuity.undo_needless_changes(
                self._problem, best, self._before, lambda: self._budget.clock_left > 0
            )
        return self._standing.plan(best)

    def _open(self) -> None:
        """Find a first plan, and settle a small market, without starting a thread."""
        for decision in filter(None, (self._before, self._bare)):
            self._standing.offer(decision)
        if self._tables.pairs.size:
            start, seconds = self._before or self._bare, 1e-5 * min(self._tables.pairs.size, 500)
            root = continuity.root_of(self._problem.roots, start)
            self._annealers[0].begin(start, seconds, REPAIR if self._before else SHAKE, root, None)
            self._budget.run_here(self._annealers[0], seconds)
        self._gather(None)
        while self._budget.used < _OPENING_SECONDS and (provers := self._standing.open_proofs()):
            if len(self._tables.nodes) > FEW_NODES and self._tables.pairs.size:
                break
            self._budget.run_here(provers[0].jobs(1)[0], _OPENING_SECONDS)
            self._gather(provers[0])

    def _play_round(self, turn: int) -> None:
        prover, explorers = self._explorers_for(turn)
        annealers = self._annealers_for(CORES - len(explorers))
        seconds = self._patience * min(max(self._budget.used / 6, 0.005), 0.5)
        seconds = max(min([seconds, *(annealer.seconds_left for annealer in annealers)]), 0.005)
        steps, began = [explorer.steps for explorer in explorers], self._budget.used
        self._budget.run_together([*annealers, *explorers], seconds)
        for annealer in self._annealers:
            annealer.account(self._budget.used - began)
        if explorers:  # an interrupted knapsack starts again, so it needs a longer round
            stalled = any(e.steps == before for e, before in zip(explorers, steps, strict=True))
            self._patience = (
                min(2 * self._patience, 1e3) if stalled else max(self._patience / 1.2, 1)
            )
        self._gather(prover)

    def _explorers_for(self, turn: int) -> tuple[Prover | None, list[Explorer]]:
        provers, nodes = self._standing.open_proofs(), len(self._tables.nodes)
        if nodes > _PROVABLE_NODES and turn // 2 % 10:
            provers = [prover for prover in provers if not prover.branches]
        if not provers:
            return None, []
        prover = provers[turn % len(provers)]
        alone = nodes <= _PROVABLE_NODES and turn // 2 % (4 if nodes <= FEW_NODES else 2) > 0
        return prover, prover.jobs(CORES if alone or not self._tables.pairs.size else 1)

    def _annealers_for(self, cores: int) -> list[Annealer]:
        if not self._tables.pairs.size:
            return []
        while len(self._annealers) < cores:
            seed = CORES * self._request.seed + len(self._annealers)
            self._annealers.append(Annealer(self._problem, self._sampler, seed))
        for annealer in self._annealers[:cores]:
            if annealer.resting:
                self._begin_cycle(annealer)
        return self._annealers[:cores]

    def _begin_cycle(self, annealer: Annealer) -> None:
        """A cycle lasts twice as long as all before it, and the last one runs to the end."""
        left, seconds = self._budget.left, max(2 * self._budget.used, 0.01)
        if len(self._tables.nodes) <= FEW_NODES:  # fresh starts help more than slow cooling
            seconds = min(seconds, 0.1)
        is_last = 4 * seconds > left
        seconds = 0.99 * left if is_last else seconds
        best, masters = self._standing.best, self._standing.profit.masters
        start = best.decision if best else self._before or self._bare
        root, is_first = (
            continuity.root_of(self._problem.roots, start),
            annealer is self._annealers[0],
        )
        if not is_first or not (is_last or annealer.cycles % 2):  # try another flat price
            ranked = np.argsort(
                [-m.ceiling for m in masters] or -np.arange(len(self._problem.roots))
            )
            root = int(ranked[0 if is_last else annealer.cycles // 2 % min(len(ranked), 4)])
        rents = masters[root].centre[: len(self._tables.nodes)] if masters else None
        annealer.begin(start, seconds, self._recipe(seconds, is_first), root, rents)

    def _recipe(self, seconds: float, is_first: bool) -> Recipe:
        if not self._standing.profit.masters:
            return SHAKE
        if seconds * WORK_PER_SECOND < 50 * self._tables.eligible.size:
            return REPAIR
        if self._before and is_first:
            return REFINE
        return RESHAPE if is_first or self._tables.pairs.size > 500 else SHAKE

    def _gather(self, prover: Prover | None) -> None:
        if prover:
            self._standing.review(prover)
        for annealer in self._annealers:
            if (found := annealer.take_best()) and self._standing.would_take(found[0]):
                self._standing.offer(found[1])
        self._standing.aim_proofs()
        if best := self._standing.best:
            self._budget.reserve = _CHECK_SECONDS_A_FLOW * len(best.flows)
        self._report()

    def _report(self) -> None:
        if self._request.progress and self._request.elapsed - self._reported >= _REPORT_SECONDS:
            self._reported = self._request.elapsed
            self._request.progress(self._standing.progress())
