"""Runs the annealing kernel in cycles, each from the best plan so far.

A cycle that is long enough begins with soft stages. In these, nodes may be overfilled at about
the rent that the relaxation puts on them, and demand is sampled. So a service can move to a dearer
class of nodes before anyone has made room for it. The stages grow stiffer and more exact, and the
last one is the true market.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.anneal import draft
from edgefare.optimizer.engine.anneal.annealing import anneal, best_score, new_annealing
from edgefare.optimizer.engine.anneal.cycles import Cycler, between
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.arrays import Floats
from edgefare.optimizer.engine.continuity import within
from edgefare.optimizer.engine.jit import is_halted
from edgefare.optimizer.engine.problem import Problem, Score
from edgefare.optimizer.engine.tables import Decision, Tables
from edgefare.optimizer.engine.tabulation import without_money
from edgefare.optimizer.engine.tolerances import TINY


class Recipe(NamedTuple):
    """First and last values. Temperatures are shares of a node's revenue. `give` is the overflow,
    as a share of the node, at which one more vCPU costs the top price more than the rent."""

    temperature: tuple[float, float]
    give: tuple[float, float] | None = None
    fine: float = 1.0
    """At first, for each vCPU too many, in top prices."""


SHAKE = Recipe((0.05, 0.002))  # forgets the plan that it starts from
REPAIR = Recipe((0.001, 0.0003), fine=1e4)  # for cycles too short for anything else
RESHAPE = Recipe((0.01, 0.0003), (20, 0.02))  # finds the pools of a large market
REMOULD = Recipe((0.006, 0.0003), (7, 0.02))  # keeps most pools, and lets a few services change
REFINE = Recipe((0.001, 0.0003))  # keeps the shape of the last period's plan

_SOFT_STAGES = 60  # enough for each to differ little from the one before
_SAMPLE = (96, 400)  # access points in the first and the last soft stage
LANDING_WORK_A_ROUTE = 40  # about what it takes to make a plan fit


# Of a cycle, so that both the soft stages and the true market get time.
_LEAST_SOFT_SHARE, _MOST_SOFT_SHARE = 0.3, 0.75
_STAGE_NUDGE = 1e-9  # so that rounding cannot repeat the stage that has just ended
_EDITION_CYCLES = 200  # editions repeat after this many cycles, to fit their bits in a menu's key


class Annealer(Cycler):
    def __init__(self, problem: Problem, tables: Tables, sampler: Sampler, seed: int) -> None:
        self._tables, self._roots, self._sampler = tables, problem.roots, sampler
        self._state = new_annealing(tables, seed)
        super().__init__(self._state.schedule)
        self._seed = seed % 2**32
        self._node_revenue = max(problem.most_revenue / max(*self._tables.pairs.shape, 1), TINY)
        costs = self._tables.nodes["fixed_cost"].sum() + self._tables.pairs["cost"].sum()
        least_priority = self._tables.services["priority"].min(initial=np.inf)
        self._schedule["waiver_fine"] = (problem.most_revenue + costs) / least_priority
        self._recipe, self._taken = SHAKE, Score(*best_score(self._state))

    def take_best(self) -> tuple[Score, Decision] | None:
        taken, self._taken = self._taken, Score(*best_score(self._state))
        return (self._taken, self._state.best) if self._taken != taken else None

    def begin(self, start: Decision, seconds: float, recipe: Recipe, root: int) -> None:
        self.cycles += 1
        self._recipe, self.seconds_left = recipe, seconds
        landing = LANDING_WORK_A_ROUTE * self._tables.eligible.size / (seconds * self._speed)
        self._soft_share = min(max(1 - landing, _LEAST_SOFT_SHARE), _MOST_SOFT_SHARE)
        state, schedule = self._state, self._schedule
        state.draft.ranges[:] = self._roots[root]
        draft.load(self._tables, state.draft, within(state.draft.ranges, start))
        state.fines[:] = recipe.fine * self._tables.terms["top_price"][0]
        self.root = root
        schedule["hot"], schedule["cold"] = (t * self._node_revenue for t in recipe.temperature)
        schedule["excess_fine"] = self._node_revenue
        schedule["progress"], schedule["until"] = 0, 0
        self._set_pace()

    def set_rents(self, multipliers: Floats) -> None:
        self._state.rents[:] = multipliers[: len(self._state.rents)]

    def run(self) -> None:
        while not self.resting and not is_halted(self.meter):
            if self._schedule["progress"][0] >= self._schedule["until"][0]:
                self._enter_stage()
            anneal(self._stage, self._state, self.meter)

    def _enter_stage(self) -> None:
        schedule, give = self._schedule, self._recipe.give
        stage = int(schedule["progress"][0] / self._soft_share * _SOFT_STAGES + _STAGE_NUDGE)
        if give and stage < _SOFT_STAGES:
            part = stage / (_SOFT_STAGES - 1)
            edition = 1 + self.cycles % _EDITION_CYCLES * _SOFT_STAGES + stage
            random = np.random.default_rng((self._seed, edition))
            self._stage = self._sampler.sample(int(between(_SAMPLE, part)), random)
            schedule["give"] = between(give, part) / self._tables.terms["top_price"][0]
            schedule["until"] = self._soft_share * (stage + 1) / _SOFT_STAGES
        else:
            self._stage, edition, schedule["give"], schedule["until"] = self._tables, 0, 0, 1
        self._state.menus.usage["edition"] = 0 if self._stage is self._tables else edition
        schedule["since"], schedule["landed"] = schedule["progress"], False
        schedule["loaded"], self._state.draft.tenants["changed"] = True, True


# A trial within quotas cannot reuse answers, and is too slow to find the shape of a market with
# more routes than this.
RATIONED_ROUTES = 2000


def unrationed(tables: Tables) -> Tables:
    """A plan for these is a plan with quotas too, each being what its service buys."""
    terms = tables.terms.copy()
    terms["quotas"] = False
    return tables._replace(terms=terms)


_FRUGAL_RENT = 0.3  # in top prices for a vCPU: enough to close a node that nobody needs


def frugal_tables(tables: Tables) -> Tables:
    """Nothing earns, and nodes cost by their size. So nodes come free to serve waived services."""
    frugal = without_money(tables)
    frugal.nodes["fixed_cost"] = _FRUGAL_RENT * tables.terms["top_price"] * tables.nodes["vcpu"]
    return frugal
