"""Gives the annealers and the provers their turns on the two cores."""

import math

from edgefare.optimizer.engine.bound.provers import FEW_NODES, Explorer, Prover
from edgefare.optimizer.engine.continuity import undo_needless_changes
from edgefare.optimizer.engine.incumbent import Incumbent
from edgefare.optimizer.engine.portfolio import PROVABLE_NODES, Portfolio
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.timekeeper import CORES, Timekeeper
from edgefare.optimizer.model.plan import Plan

# A market this small is often proven before threads would pay.
_OPENING_SECONDS, _OPENING_NODES = 0.02, 5
_REPORT_SECONDS = 0.1  # often enough for a person who watches
_ENDLESS_SECONDS = 60  # when a search without a limit gives up, if it can prove no more
# What it takes to write out and verify a plan.
_SECONDS_A_SERVICE, _SECONDS_A_DEMAND, _SECONDS_A_ROUTE = 1e-3, 1.5e-5, 2e-6


# The first plan should come at once, however large the market.
_OPENER_SECONDS_A_PAIR, _OPENER_PAIRS = 1e-5, 500
_ROUNDS_SO_FAR = 6  # a round lasts the time used over this, so early finds spread quickly
# In seconds: long enough to be worth waking the threads, short enough to share finds soon.
_SHORTEST_ROUND, _LONGEST_ROUND = 0.005, 0.5
# Rounds lengthen quickly while a proof stalls, and shorten slowly.
_PATIENCE_RISE, _PATIENCE_FALL, _MOST_PATIENCE = 2, 0.8, 1e3
# A large market splits boxes in one of this many pairs of rounds, as it gains little.
_BRANCHING_PERIOD = 10
_FRUGAL_PERIOD = 3  # while waivers are in doubt, one round in this many is left to the annealers
# The proof has both cores in all but one of this many pairs of rounds.
_FEW_NODES_PERIOD, _PROVABLE_PERIOD = 4, 2
_SECONDS_A_PLAN = 0.005  # what closing takes even for an empty market


class Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        self._timekeeper = Timekeeper(self._request, self._report)
        self._incumbent = Incumbent(problem)
        self._portfolio = Portfolio(problem, self._incumbent, self._timekeeper)
        self._reported, self._patience = -math.inf, 1.0

    def run(self) -> Plan:
        try:
            self._open()
            turn = 0
            while (
                not self._incumbent.settled and self._timekeeper.left > 0 and not self._is_endless()
            ):
                self._play_round(turn)
                turn += 1
        finally:
            self._timekeeper.close()
        best, before = self._incumbent.best, self._portfolio.before
        if best and before and self._incumbent.settled:
            best = undo_needless_changes(
                self._problem, best, before, lambda: self._timekeeper.clock_left > 0
            )
        return self._incumbent.plan(best)

    def _is_endless(self) -> bool:
        """Without any limit, a search that can prove no more would never return."""
        unlimited = self._timekeeper.left == math.inf and self._timekeeper.used > _ENDLESS_SECONDS
        return unlimited and not self._incumbent.open_proofs()

    def _open(self) -> None:
        """Find a first plan, and settle a small market, without starting a thread."""
        for decision in filter(None, (self._portfolio.before, self._portfolio.bare)):
            self._incumbent.offer(decision)
        if self._tables.pairs.size:
            seconds = _OPENER_SECONDS_A_PAIR * min(self._tables.pairs.size, _OPENER_PAIRS)
            self._timekeeper.run_here(self._portfolio.opener(seconds), seconds)
        self._gather(None)
        while self._timekeeper.used < _OPENING_SECONDS and (
            provers := self._incumbent.open_proofs()
        ):
            if len(self._tables.nodes) > _OPENING_NODES and self._tables.pairs.size:
                break
            self._timekeeper.run_here(provers[0].jobs(1)[0], _OPENING_SECONDS)
            self._gather(provers[0])

    def _play_round(self, turn: int) -> None:
        prover, explorers = self._explorers_for(turn)
        annealers = self._portfolio.for_round(CORES - len(explorers))
        usual = min(max(self._timekeeper.used / _ROUNDS_SO_FAR, _SHORTEST_ROUND), _LONGEST_ROUND)
        seconds = min([self._patience * usual, *(annealer.seconds_left for annealer in annealers)])
        seconds = max(seconds, _SHORTEST_ROUND)
        steps, began = [explorer.steps for explorer in explorers], self._timekeeper.used
        self._timekeeper.run_together([*annealers, *explorers], seconds)
        self._portfolio.account(self._timekeeper.used - began)
        if explorers:  # an interrupted knapsack starts again, so it needs a longer round
            stalled = any(e.steps == before for e, before in zip(explorers, steps, strict=True))
            factor = _PATIENCE_RISE if stalled else _PATIENCE_FALL
            self._patience = min(max(self._patience * factor, 1), _MOST_PATIENCE)
        self._gather(prover)

    def _explorers_for(self, turn: int) -> tuple[Prover | None, list[Explorer]]:
        provers, nodes = self._incumbent.open_proofs(), len(self._tables.nodes)
        if nodes > PROVABLE_NODES and turn // 2 % _BRANCHING_PERIOD:
            provers = [prover for prover in provers if not prover.branches]
        is_frugal_turn = (turn + 1) % _FRUGAL_PERIOD == 0
        if nodes > PROVABLE_NODES and self._incumbent.may_waive_less and is_frugal_turn:
            provers = []
        if not provers:
            return None, []
        prover = provers[turn % len(provers)]
        period = _FEW_NODES_PERIOD if nodes <= FEW_NODES else _PROVABLE_PERIOD
        alone = nodes <= PROVABLE_NODES and turn // 2 % period > 0
        return prover, prover.jobs(CORES if alone or not self._tables.pairs.size else 1)

    def _gather(self, prover: Prover | None) -> None:
        if prover:
            self._incumbent.review(prover)
        self._portfolio.hand_in()
        self._incumbent.aim_proofs()
        self._timekeeper.reserve = min(self._closing_seconds(), self._request.time_limit / 2)
        self._report()

    def _closing_seconds(self) -> float:
        (services, points), best = self._tables.demand.shape, self._incumbent.best
        placements = max(best.decision.placed.sum() if best else 0, len(self._tables.nodes))
        per_point = _SECONDS_A_DEMAND * services + _SECONDS_A_ROUTE * placements
        return _SECONDS_A_PLAN + _SECONDS_A_SERVICE * services + per_point * points

    def _report(self) -> None:
        if self._request.progress and self._request.elapsed - self._reported >= _REPORT_SECONDS:
            self._reported = self._request.elapsed
            self._request.progress(self._incumbent.progress())
