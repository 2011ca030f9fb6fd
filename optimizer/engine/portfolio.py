"""The annealers of one search: which of them works, from which plan, and by which recipe."""

import numpy as np

from edgefare.optimizer.engine import continuity
from edgefare.optimizer.engine.anneal.annealer import (
    LANDING_WORK_A_ROUTE,
    RATIONED_ROUTES,
    REFINE,
    REMOULD,
    REPAIR,
    RESHAPE,
    SHAKE,
    Annealer,
    Recipe,
    frugal_tables,
    unrationed,
)
from edgefare.optimizer.engine.anneal.cycles import Cycler
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.incumbent import Incumbent
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.surcharge.annealer import (
    EXPLORE,
    MEND,
    PACK,
    REHEAT,
    SOFTEN,
    Course,
    Surcharger,
)
from edgefare.optimizer.engine.surcharge.mender import REFIT, Mender
from edgefare.optimizer.engine.tables import Decision
from edgefare.optimizer.engine.tabulation import UNLIMITED
from edgefare.optimizer.engine.timekeeper import WORK_PER_SECOND, Timekeeper

PROVABLE_NODES = 12  # beyond this, splitting boxes gains less than a second annealer
_FIRST, _SECOND, _FRUGAL = _ROLES = range(3)


# Cycles grow, so that a search stopped at any time has a cooled plan.
_CYCLE_GROWTH, _SHORTEST_CYCLE = 2, 0.01
_SMALL_CYCLE_A_PAIR = 0.004  # seconds; enough to cool a market of provable size
# In a larger market without quotas, a longer cycle than this many seconds cools no better.
_LONGEST_CYCLE_A_ROUTE, _LEAST_LONGEST_CYCLE = 1.2e-5, 0.5
_SHAPING_CYCLES = 2  # of that length pass before cycles start from the best plan's pools
# While waivers are in doubt, a cycle lasts at most the time left, or used, over these.
_DOUBTFUL_PART_LEFT, _DOUBTFUL_PART_USED = 5, 4
_LAST_CYCLE_STRETCH = 4  # with less than this many cycles' time left, one cycle takes it all
# The last cycle ends just in time to hand in its plan.
_LAST_CYCLE_SHARE, _LEAST_SECONDS = 0.99, 1e-6
_PRICES_TRIED = 4  # under one flat price, only the most promising ones get cycles
_LEAST_LANDINGS = 1.5  # a cycle with less work than this many landings can only repair
_LARGE_PAIRS = 500  # beyond this, a market is too large to find its shape by shaking
# A cycle over surcharges needs this many seconds, and this much work a route, to end in a plan.
_LEAST_SURCHARGING, _SURCHARGING_WORK_A_ROUTE = 0.03, 12
_LONG_ENOUGH = 4  # times that, to cool a plan again after heating it
_SURCHARGING_A_PAIR = 0.0015  # seconds; enough for a market of provable size
# Of the time left, at most, for a cycle from nothing. The second role has its core only at times.
_FRESH_SHARES = {_FIRST: 0.7, _SECOND: 0.35}
# Of the time used. A shorter cycle from nothing would not catch up, and polishing soon stalls.
_FRESH_PART_USED, _POLISHING_PART_USED = 0.5, 0.1
_MENDING_TRIES = 3  # each may fail or lose much, and is short
# With quotas, the other annealer has one cycle in this many where it is of use.
_EXACT_PERIOD = 3


class Portfolio:
    def __init__(self, problem: Problem, incumbent: Incumbent, timekeeper: Timekeeper) -> None:
        self._problem, self._incumbent, self._timekeeper = problem, incumbent, timekeeper
        self._tables, self._sampler = problem.tables, Sampler(problem.tables)
        self._annealers: dict[int, Annealer] = {}
        self._surchargers: dict[int, Surcharger] = {}
        self._members: dict[int, Cycler] = {}  # whichever of the two has the role now
        self._working: list[Cycler] = []
        self._cycles, self._polishings = [0] * len(_ROLES), 0
        self._has_many_routes = problem.tables.eligible.size > RATIONED_ROUTES
        self.before = continuity.previous_decision(problem)
        self.bare = continuity.bare_decision(problem)

    @property
    def is_mending(self) -> bool:
        member = self._members.get(_FIRST)
        return self._should_mend(_FIRST) or (isinstance(member, Mender) and not member.resting)

    def opener(self, seconds: float) -> Cycler:
        self._begin_annealing(_FIRST, seconds, is_last=True)
        return self._members[_FIRST]

    def for_round(self, cores: int) -> list[Cycler]:
        early = self._timekeeper.used < self._timekeeper.left and not self.is_mending
        roles = [_FIRST, _FRUGAL if early and self._incumbent.may_waive_less else _SECOND]
        roles = roles[: cores if self._tables.pairs.size else 0]
        for role in roles:
            if role not in self._members or self._members[role].resting:
                self._begin_next_cycle(role)
            if (masters := self._incumbent.profit.masters) and role in self._annealers:
                self._annealers[role].set_rents(masters[self._annealers[role].root].centre)
        self._working = [self._members[role] for role in roles]
        return self._working

    def account(self, seconds: float) -> None:
        """A cycle over surcharges yields nothing before its end, so it waits for a core."""
        for member in self._members.values():
            if member in self._working or isinstance(member, Annealer):
                member.account(seconds)
            member.end_within(_LAST_CYCLE_SHARE * self._timekeeper.left)

    def hand_in(self) -> None:
        for role, annealer in self._members.items():
            if found := annealer.take_best():
                score = found[0]._replace(profit=-np.inf) if role == _FRUGAL else found[0]
                if self._incumbent.would_take(score):
                    self._incumbent.offer(found[1])

    def _begin_next_cycle(self, role: int) -> None:
        """A cycle lasts twice as long as all before it, and the last one runs to the end."""
        left, used = self._timekeeper.left, self._timekeeper.used
        seconds = max(_CYCLE_GROWTH * used, _SHORTEST_CYCLE)
        if len(self._tables.nodes) <= PROVABLE_NODES:  # fresh starts help more than slow cooling
            seconds = min(seconds, _SMALL_CYCLE_A_PAIR * self._tables.pairs.size)
        elif self._has_its_shape:
            seconds = min(seconds, self._longest_cycle)
        if role == _FRUGAL or self._incumbent.may_waive_less:  # the best plan may yet be overturned
            longest = max(left / _DOUBTFUL_PART_LEFT, used / _DOUBTFUL_PART_USED, _SHORTEST_CYCLE)
            seconds = min(seconds, longest)
        is_last = _LAST_CYCLE_STRETCH * seconds > left
        if is_last:
            seconds = max(_LAST_CYCLE_SHARE * left, _LEAST_SECONDS)
        if self._should_mend(role):
            self._begin_mending(role)
        elif self._should_surcharge(role, seconds, is_last):
            self._begin_surcharging(role, seconds, is_last)
        else:
            self._begin_annealing(role, seconds, is_last)
        self._cycles[role] += 1

    @property
    def _longest_cycle(self) -> float:
        return max(_LONGEST_CYCLE_A_ROUTE * self._tables.eligible.size, _LEAST_LONGEST_CYCLE)

    @property
    def _has_its_shape(self) -> bool:
        """The cycles from nothing have had their time, and those from the best plan gain more."""
        is_plain = not (self._problem.rations or self._concedes)
        return is_plain and self._timekeeper.used > _SHAPING_CYCLES * self._longest_cycle

    def _should_mend(self, role: int) -> bool:
        """In a large market the plan before is first made to fit. With quotas, once will do."""
        if not self.before or role == _FRUGAL or self._tables.pairs.size <= _LARGE_PAIRS:
            return False
        if self._problem.rations and not self._concedes:
            return False
        return self._cycles[role] < _MENDING_TRIES and self._may_surcharge

    def _begin_mending(self, role: int) -> None:
        assert self.before
        course, share = (MEND, 2) if self._problem.rations else (REFIT, 1)
        seconds = min(share * self._least_surcharging, _LAST_CYCLE_SHARE * self._timekeeper.left)
        root = continuity.root_of(self._problem.roots, self.before)
        self._surcharger(role).begin(self.before, seconds, course, root)

    def _should_surcharge(self, role: int, seconds: float, is_last: bool) -> bool:
        """Only the other annealer weighs waivers and exceeded limits, and finds exact quotas."""
        if not self._problem.rations or role == _FRUGAL or not self._may_surcharge:
            return False
        if not self._has_many_routes:
            return seconds >= _LEAST_SURCHARGING and (self._cycles[role] + 1) % _EXACT_PERIOD > 0
        if not self._concedes:
            return True
        return role == _FIRST and (is_last or (self._cycles[role] + 1) % _EXACT_PERIOD > 0)

    @property
    def _concedes(self) -> bool:
        return not self._incumbent.best or any(self._incumbent.best.score[:2])

    @property
    def _may_surcharge(self) -> bool:
        return (
            2 * self._timekeeper.left > self._least_surcharging and self._problem.most_revenue > 0
        )

    @property
    def _least_surcharging(self) -> float:
        work = _SURCHARGING_WORK_A_ROUTE * self._tables.eligible.size
        return max(work / WORK_PER_SECOND, _LEAST_SURCHARGING)

    def _surcharger(self, role: int) -> Surcharger:
        """It takes over the role."""
        if role not in self._surchargers:
            kind = Surcharger if self._problem.rations else Mender
            self._surchargers[role] = kind(self._problem, self._sampler, self._seed(role))
        self._members[role] = self._surchargers[role]
        return self._surchargers[role]

    def _begin_surcharging(self, role: int, seconds: float, is_last: bool) -> None:
        surcharger, best = self._surcharger(role), self._incumbent.best
        course, seconds = self._course(role, max(seconds, self._least_surcharging))
        start = best.decision if best else self.bare
        if not surcharger.cycles and self.before:
            start, course = self.before, MEND
        elif not surcharger.cycles:  # the opener waives whoever it had no time for
            start = start._replace(waived=np.zeros_like(start.waived))
        if course.is_fresh:
            root = self._root(role, start, is_last, surcharger.cycles // 2)
        else:
            root = continuity.root_of(self._problem.roots, start)
        surcharger.begin(start, seconds, course, root)

    def _course(self, role: int, seconds: float) -> tuple[Course, float]:
        """Cycles from nothing take turns with short ones from the best plan, which come last."""
        left, used, least = self._timekeeper.left, self._timekeeper.used, self._least_surcharging
        cycles = self._surchargers[role].cycles
        is_provable = len(self._tables.nodes) <= PROVABLE_NODES
        may_start_afresh = cycles % 2 == 0 and self._tables.terms["max_moves"][0] == UNLIMITED
        if is_provable:  # many short cycles find more than a few long ones
            fresh, course = max(_SURCHARGING_A_PAIR * self._tables.pairs.size, least), PACK
            seconds = fresh = min(seconds, fresh)
        else:
            fresh, course = min(seconds, _FRESH_SHARES[role] * left), EXPLORE
            may_start_afresh &= fresh > _FRESH_PART_USED * used or not cycles
            seconds = max(_POLISHING_PART_USED * used, 2 * least)
        if may_start_afresh and (cycles or not self.before):
            return course, fresh
        if 2 * seconds > left:
            seconds = _LAST_CYCLE_SHARE * left
        self._polishings += 1
        if not is_provable and seconds < _LONG_ENOUGH * least:
            return MEND, seconds
        return (SOFTEN, REHEAT)[self._polishings % 2], seconds

    def _seed(self, role: int) -> int:
        return len(_ROLES) * self._problem.request.seed + role

    def _begin_annealing(self, role: int, seconds: float, is_last: bool) -> None:
        if role not in self._annealers:
            tables = frugal_tables(self._tables) if role == _FRUGAL else self._tables
            if role == _FIRST and self._has_many_routes:
                tables = unrationed(tables)
            self._annealers[role] = Annealer(self._problem, tables, self._sampler, self._seed(role))
        self._members[role] = annealer = self._annealers[role]
        recipe, best = self._recipe(role, seconds), self._incumbent.best
        start = best.decision if best else self.bare
        # The best plan so far may be a hasty repair, which has lost what was good in the last one.
        is_mended = bool(self._surchargers) and not self._concedes
        if self.before and not is_mended and (recipe is REFINE or not best or not annealer.cycles):
            start = self.before
        annealer.begin(start, seconds, recipe, self._root(role, start, is_last, annealer.cycles))

    def _root(self, role: int, start: Decision, is_last: bool, cycles: int) -> int:
        """Under one flat price, some cycles try the prices with the highest ceilings."""
        roots = self._problem.roots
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
        if self._problem.rations and self._has_many_routes and role == _SECOND:
            return REFINE
        if len(self._tables.nodes) <= PROVABLE_NODES:
            return SHAKE if self._annealers[role].cycles % 2 else RESHAPE
        if self.before and role == _FIRST:
            return REFINE
        if self._has_its_shape and (role == _FIRST or is_large):
            return REMOULD
        return RESHAPE if role == _FIRST or is_large else SHAKE
