"""Two uses of the tree: proving that no plan concedes less, and that none earns more."""

import math

import numpy as np

from edgefare.optimizer.kernels.jit import new_meter
from edgefare.optimizer.kernels.tables import Decision, Tables
from edgefare.optimizer.kernels.tree import explore, highest_ceiling, new_tree, plant
from edgefare.optimizer.problem import Problem, Score
from edgefare.optimizer.tabulation import UNLIMITED


class _Prover:
    def __init__(self, problem: Problem, tables: Tables) -> None:
        self.meter = new_meter()
        self._problem, self._tables = problem, tables._replace(terms=tables.terms.copy())
        self._tree = new_tree(self._tables, len(problem.roots))
        self._ceiling = math.inf
        self._root_rounds = 20 if len(tables.nodes) <= 6 else 200

    @property
    def exhausted(self) -> bool:
        """No plan within the allowances beats the cutoff."""
        return bool(self._ceiling <= self._tree.goal["cutoff"][0])

    @property
    def stuck(self) -> bool:
        """More work would not lower the ceiling."""
        return bool(self.meter["lost_answers"][0] or self._ceiling <= self._tree.pool["parked"][0])

    @property
    def steps(self) -> int:
        return int(self._tree.pool["visits"][0] + self._tree.relaxation.descent["turn"][0])

    def run(self) -> None:
        explore(self._tables, self._tree, self.meter)
        # After a numerical failure, a box may have been closed without a proof.
        if not self.meter["lost_answers"][0]:
            self._ceiling = min(self._ceiling, highest_ceiling(self._tree))

    def take_find(self) -> Decision | None:
        found, self._tree.goal["found"] = self._tree.goal["found"][0], False
        return self._tree.knapsack.best if found else None

    def _restart(self, waived: float, excess: float, ceiling: float) -> None:
        self._tables.terms["waiver_allowance"] = waived * (1 + 1e-12)
        self._tables.terms["excess_allowance"] = excess
        self._ceiling = ceiling
        plant(self._tree, self._problem.roots, ceiling, self._root_rounds)


class ProfitProver(_Prover):
    """Looks for more profit among the plans that concede no more than the best one."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.tables)
        self._tree.goal["margin"] = problem.money_noise
        self._score: Score | None = None

    @property
    def bound(self) -> float:
        return max(self._ceiling, float(self._tree.goal["cutoff"][0]))

    def aim(self, score: Score) -> None:
        if self._score is None or score.concedes_less(self._score):
            # Fewer concessions leave fewer plans, so the bound so far still holds.
            bound = self.bound if self._score else self._problem.most_revenue
            self._restart(score.waived, score.excess, bound)
        self._score = score
        margin = max(self._problem.money_noise, 2e-7 * abs(score.profit))
        self._tree.goal["cutoff"] = score.profit + margin


class ConcessionProver(_Prover):
    """Looks for any plan that waives less than the best one, and then for less excess."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.tables
        nodes, pairs = tables.nodes.copy(), tables.pairs.copy()
        nodes["fixed_cost"], nodes["unit_cost"], pairs["cost"] = 0, 0, 0
        super().__init__(problem, tables._replace(nodes=nodes, pairs=pairs))
        self._tables.terms["revenue_weight"] = 0
        self._scale = problem.most_revenue or 1.0
        self._priorities = tables.services["priority"][tables.services["waivable"]]
        self._score: Score | None = None
        self._seeks_fewer_waivers = True
        self._restart(0 if problem.request.strict else self._priorities.sum(), UNLIMITED, 0.0)

    @property
    def waivers_least(self) -> bool:
        return not self._seeks_fewer_waivers or self.exhausted

    @property
    def finished(self) -> bool:
        """The best plan concedes the least; or, if there is none, no plan exists."""
        no_excess = self._score is None or self._score.excess == 0
        return self.exhausted and (no_excess or not self._seeks_fewer_waivers)

    def aim(self, score: Score) -> None:
        changed = self._score is None or score.concedes_less(self._score)
        if self._seeks_fewer_waivers and (score.waived == 0 or self.exhausted):
            self._seeks_fewer_waivers, changed = False, True
        self._score = score
        if changed and self._seeks_fewer_waivers:
            allowed = score.waived - _least_step(self._priorities)
            self._restart(0 if self._problem.request.strict else max(allowed, 0), UNLIMITED, 0.0)
        elif changed:
            self._restart(score.waived, score.excess - 1, 0.0 if score.excess else -math.inf)

    def _restart(self, waived: float, excess: float, ceiling: float) -> None:
        self._tree.goal[0] = (-1e-6 * self._scale, 0, 1e-5 * self._scale, False)
        super()._restart(waived, excess, ceiling)

    def run(self) -> None:
        super().run()
        if self._tree.goal["found"][0]:  # the find has raised the cutoff, which proves nothing
            self._tree.goal["cutoff"], self._ceiling = -1e-6 * self._scale, 0.0


def _least_step(priorities: np.ndarray) -> float:
    """The least by which two sums of these priorities can differ."""
    thousandths = np.round(priorities * 1000)
    if np.allclose(thousandths, priorities * 1000, rtol=1e-14, atol=0):
        return math.gcd(*map(int, thousandths)) / 1000
    return 1e-10 * float(priorities.sum())
