"""The annealers of one search: which of them works, from which plan, and by which recipe."""

import numpy as np

from edgefare.optimizer.engine import continuity
from edgefare.optimizer.engine.anneal.annealer import (
    LANDING_WORK_A_ROUTE,
    REFINE,
    REPAIR,
    RESHAPE,
    SHAKE,
    Annealer,
    Recipe,
    frugal_tables,
)
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.incumbent import Incumbent
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.tables import Decision, Tables
from edgefare.optimizer.engine.timekeeper import WORK_PER_SECOND, Timekeeper

PROVABLE_NODES = 12  # beyond this, splitting boxes gains less than a second annealer
# A trial within quotas cannot reuse answers, and is too slow to find the shape of a market with
# more routes than this. There one annealer does without quotas, and the other refines with them.
RATIONED_ROUTES = 2000
_FIRST, _SECOND, _FRUGAL = range(3)


# Cycles grow, so that a search stopped at any time has a cooled plan.
_CYCLE_GROWTH, _SHORTEST_CYCLE = 2, 0.01
_SMALL_CYCLE_A_PAIR = 0.004  # seconds; enough to cool a market of provable size
# While waivers are in doubt, a cycle lasts at most the time left, or used, over these.
_DOUBTFUL_PART_LEFT, _DOUBTFUL_PART_USED = 5, 4
_LAST_CYCLE_STRETCH = 4  # with less than this many cycles' time left, one cycle takes it all
# The last cycle ends just in time to hand in its plan.
_LAST_CYCLE_SHARE, _LEAST_SECONDS = 0.99, 1e-6
_PRICES_TRIED = 4  # under one flat price, only the most promising ones get cycles
_LEAST_LANDINGS = 1.5  # a cycle with less work than this many landings can only repair
_LARGE_PAIRS = 500  # beyond this, a market is too large to find its shape by shaking


class Portfolio:
    def __init__(self, problem: Problem, incumbent: Incumbent, timekeeper: Timekeeper) -> None:
        self._problem, self._incumbent, self._timekeeper = problem, incumbent, timekeeper
        self._tables, self._sampler = problem.tables, Sampler(problem.tables)
        self._rounds = 0
        self._members: dict[int, Annealer] = {}
        self._shares_roles = problem.rations and problem.tables.eligible.size > RATIONED_ROUTES
        self.before = continuity.previous_decision(problem)
        self.bare = continuity.bare_decision(problem)

    def opener(self, seconds: float) -> Annealer:
        annealer = self._member(_FIRST)
        self._begin(_FIRST, seconds, is_last=True)
        return annealer

    def for_round(self, cores: int) -> list[Annealer]:
        early = self._timekeeper.used < self._timekeeper.left
        roles = [_FIRST, _FRUGAL if early and self._incumbent.may_waive_less else _SECOND]
        self._rounds += 1
        if self._shares_roles and len(self._tables.nodes) <= PROVABLE_NODES and self._rounds % 2:
            roles.reverse()  # here the proof often leaves just one core, and both should have it
        annealers = [
            self._member(role) for role in roles[: cores if self._tables.pairs.size else 0]
        ]
        for role, annealer in zip(roles, annealers, strict=False):
            if annealer.resting:
                self._begin_next_cycle(role)
            if masters := self._incumbent.profit.masters:
                annealer.set_rents(masters[annealer.root].centre)
        return annealers

    def account(self, seconds: float) -> None:
        for annealer in self._members.values():
            annealer.account(seconds)

    def hand_in(self) -> None:
        for role, annealer in self._members.items():
            if found := annealer.take_best():
                score = found[0]._replace(profit=-np.inf) if role == _FRUGAL else found[0]
                if self._incumbent.would_take(score):
                    self._incumbent.offer(found[1])

    def _member(self, role: int) -> Annealer:
        if role not in self._members:
            tables = frugal_tables(self._tables) if role == _FRUGAL else self._tables
            if role == _FIRST and self._shares_roles:
                tables = unrationed(tables)
            seed = 3 * self._problem.request.seed + role
            self._members[role] = Annealer(self._problem, tables, self._sampler, seed)
        return self._members[role]

    def _begin_next_cycle(self, role: int) -> None:
        """A cycle lasts twice as long as all before it, and the last one runs to the end."""
        left, used = self._timekeeper.left, self._timekeeper.used
        seconds = max(_CYCLE_GROWTH * used, _SHORTEST_CYCLE)
        if len(self._tables.nodes) <= PROVABLE_NODES:  # fresh starts help more than slow cooling
            seconds = min(seconds, _SMALL_CYCLE_A_PAIR * self._tables.pairs.size)
        if role == _FRUGAL or self._incumbent.may_waive_less:  # the best plan may yet be overturned
            longest = max(left / _DOUBTFUL_PART_LEFT, used / _DOUBTFUL_PART_USED, _SHORTEST_CYCLE)
            seconds = min(seconds, longest)
        is_last = _LAST_CYCLE_STRETCH * seconds > left
        if is_last:
            seconds = max(_LAST_CYCLE_SHARE * left, _LEAST_SECONDS)
        self._begin(role, seconds, is_last)

    def _begin(self, role: int, seconds: float, is_last: bool) -> None:
        annealer, recipe, best = (
            self._members[role],
            self._recipe(role, seconds),
            self._incumbent.best,
        )
        start = best.decision if best else self.bare
        # The best plan so far may be a hasty repair, which has lost what was good in the last one.
        if self.before and (recipe is REFINE or not best or not annealer.cycles):
            start = self.before
        annealer.begin(start, seconds, recipe, self._root(role, start, is_last))

    def _root(self, role: int, start: Decision, is_last: bool) -> int:
        """Under one flat price, some cycles try the prices with the highest ceilings."""
        roots, cycles = self._problem.roots, self._members[role].cycles
        if role != _SECOND and (is_last or cycles % 2):
            return continuity.root_of(roots, start)
        masters = self._incumbent.profit.masters
        ranked = np.argsort([-master.ceiling for master in masters] or -np.arange(len(roots)))
        return int(ranked[0 if is_last else cycles // 2 % min(len(ranked), _PRICES_TRIED)])

    def _recipe(self, role: int, seconds: float) -> Recipe:
        least_work = _LEAST_LANDINGS * LANDING_WORK_A_ROUTE * self._tables.eligible.size
        if seconds * WORK_PER_SECOND < least_work:
            return REPAIR
        best, is_large = self._incumbent.best, self._tables.pairs.size > _LARGE_PAIRS
        if role == _FRUGAL or not self._incumbent.profit.masters:
            return SHAKE
        if best and best.score.waived and (role == _SECOND or not is_large):
            return SHAKE  # soft capacity forgets how tightly the others had to be packed
        if self._shares_roles and role == _SECOND:
            return REFINE
        if len(self._tables.nodes) <= PROVABLE_NODES:
            return SHAKE if self._members[role].cycles % 2 else RESHAPE
        if self.before and role == _FIRST:
            return REFINE
        return RESHAPE if role == _FIRST or is_large else SHAKE


def unrationed(tables: Tables) -> Tables:
    """A plan for these is a plan with quotas too, each being what its service buys."""
    terms = tables.terms.copy()
    terms["quotas"] = False
    return tables._replace(terms=terms)
