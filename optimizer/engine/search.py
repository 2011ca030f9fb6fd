"""Gives the annealers and the provers their turns on the two cores."""

import math
from collections.abc import Sequence

from edgefare.optimizer.engine.bound.provers import Prover
from edgefare.optimizer.engine.bound.quota_leaves import has_patterns
from edgefare.optimizer.engine.bound.tree import FEW_NODES
from edgefare.optimizer.engine.continuity import undo_needless_changes
from edgefare.optimizer.engine.incumbent import Incumbent
from edgefare.optimizer.engine.portfolio import PROVABLE_NODES, Portfolio
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.shares import Shares, Work
from edgefare.optimizer.engine.shedding import shed
from edgefare.optimizer.engine.timekeeper import CORES, Job, Timekeeper
from edgefare.optimizer.model.plan import Plan
from edgefare.optimizer.request import Progress

# A market this small is often proven before threads would pay.
_OPENING_SECONDS, _OPENING_NODES = 0.02, 5
_REPORT_SECONDS = 0.1  # often enough for a person who watches
_ENDLESS_SECONDS = 60  # when a search without a limit gives up, if it can prove no more
# What it takes to write out and verify a plan.
_SECONDS_A_SERVICE, _SECONDS_A_DEMAND, _SECONDS_A_ROUTE = 1e-3, 4e-6, 3e-7
_QUOTA_CLOSING = 1.9  # times as long, since spare vCPU is granted too

# The first plan should come at once, however large the market.
_OPENER_SECONDS_A_PAIR, _OPENER_PAIRS = 1e-5, 500
_ROUNDS_SO_FAR = 6  # a round lasts the time used over this, so early finds spread quickly
# In seconds: long enough to be worth waking the threads, short enough to share finds soon.
_SHORTEST_ROUND, _LONGEST_ROUND = 0.005, 0.5
_FRUGAL_PERIOD = 3  # while waivers are in doubt, one round in this many is left to the annealers
# The least shares of the rounds. In a large market they are for the second core, as the first one
# always anneals. In a provable one, BOXES has both cores, and the others leave it one.
_LARGE_SHARES = {Work.PLANS: 0.2, Work.BOXES: 0.03, Work.MENUS: 0.1}
_PROVABLE_SHARES = {Work.PLANS: 0.3, Work.BOXES: 0.3, Work.MENUS: 0.1}
_EXACT_SHARES = {Work.PLANS: 0.15, Work.BOXES: 0.75}  # where a proof is likely to end
# With quotas, in a market that is too large for patterns, none is.
_RATIONED_SHARES = {Work.PLANS: 0.7, Work.BOXES: 0.15, Work.MENUS: 0.05}
_SECOND_ANNEALER = 0.3  # what it is taken to add, as a share of the gain in plans
_PROMISED_GAP = 0.05  # in a large market, the least that it is taken to close as the time doubles
_SECONDS_A_PLAN = 0.005  # what closing takes even for an empty market


class Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._request, self._tables = problem, problem.request, problem.tables
        self._timekeeper = Timekeeper(self._request, self._report)
        self._incumbent = Incumbent(problem)
        self._portfolio = Portfolio(problem, self._incumbent, self._timekeeper)
        self._shares, self._reported = Shares(), -math.inf
        self._is_broken = False  # the plan before no longer fits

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
        before, is_shed = self._portfolio.before, False
        if before and not self._incumbent.offer(before):
            self._is_broken, is_shed = True, self._incumbent.offer(shed(self._problem, before))
        self._incumbent.offer(self._portfolio.bare)
        if self._tables.pairs.size and not (is_shed and self._tables.pairs.size > _OPENER_PAIRS):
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
        prover, work = self._next_work(turn)
        explorers = self._jobs(prover, work)
        annealers = self._portfolio.for_round(CORES - len(explorers))
        before = self._incumbent.progress()
        usual = min(max(self._timekeeper.used / _ROUNDS_SO_FAR, _SHORTEST_ROUND), _LONGEST_ROUND)
        seconds = min([usual, *(annealer.seconds_left for annealer in annealers)])
        seconds = max(seconds, _SHORTEST_ROUND)
        if prover and work and self._problem.rations:  # cycles over surcharges cut rounds short
            self._shares.refund(work, 1 - seconds / usual)
        began = self._timekeeper.used
        self._timekeeper.run_together([*annealers, *explorers], seconds)
        self._portfolio.account(self._timekeeper.used - began)
        self._gather(prover)
        self._note_gains(work, before, self._timekeeper.used - began)

    def _next_work(self, turn: int) -> tuple[Prover | None, Work | None]:
        """No kind of work stands for bounding the roots, which comes before all others."""
        provers, nodes = self._incumbent.open_proofs(), len(self._tables.nodes)
        is_frugal_turn = (turn + 1) % _FRUGAL_PERIOD == 0 and self._incumbent.may_waive_less
        is_urgent = self._is_broken and self._portfolio.is_mending
        if not provers or is_urgent or (nodes > PROVABLE_NODES and is_frugal_turn):
            return None, Work.PLANS
        prover = provers[turn.bit_count() % len(provers)]  # in step with no period of the shares
        if not prover.branches:
            return prover, None
        least = _LARGE_SHARES if nodes > PROVABLE_NODES else _PROVABLE_SHARES
        if nodes <= PROVABLE_NODES and self._problem.rations:
            least = _EXACT_SHARES if has_patterns(self._tables) else _RATIONED_SHARES
        elif nodes <= FEW_NODES or (nodes <= PROVABLE_NODES and prover.lists_menus):
            least = _EXACT_SHARES
        least = {w: share for w, share in least.items() if w != Work.MENUS or prover.may_tighten}
        now = self._incumbent.progress()
        gap = (now.bound or 0.0) - (now.profit or 0.0) if nodes > PROVABLE_NODES else 0.0
        promise = _PROMISED_GAP * gap / max(self._timekeeper.used, _SHORTEST_ROUND)
        return prover, self._shares.next(least, promise)

    def _jobs(self, prover: Prover | None, work: Work | None) -> Sequence[Job]:
        is_provable = len(self._tables.nodes) <= PROVABLE_NODES or not self._tables.pairs.size
        if prover is None or (work == Work.PLANS and not is_provable):
            return []
        if work == Work.MENUS:
            return [prover.tightener()]
        return prover.jobs(CORES if work == Work.BOXES and is_provable else 1)

    def _note_gains(self, work: Work | None, before: Progress, seconds: float) -> None:
        after = self._incumbent.progress()
        if work is None or after.waived_priority != before.waived_priority:
            return
        earned = (after.profit or 0.0) - (before.profit or 0.0)
        proven = (before.bound or 0.0) - (after.bound or 0.0)
        self._shares.note(Work.PLANS, seconds, _SECOND_ANNEALER * earned)
        if work != Work.PLANS:
            self._shares.note(work, seconds, proven)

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
        per_point *= _QUOTA_CLOSING if self._problem.rations else 1
        return _SECONDS_A_PLAN + _SECONDS_A_SERVICE * services + per_point * points

    def _report(self) -> None:
        if self._request.progress and self._request.elapsed - self._reported >= _REPORT_SECONDS:
            self._reported = self._request.elapsed
            self._request.progress(self._incumbent.progress())
