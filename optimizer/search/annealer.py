"""Runs the annealing kernel in ever longer cycles, so that a good plan exists at any moment."""

import numpy as np

from edgefare.optimizer.kernels import draft
from edgefare.optimizer.kernels.annealing import anneal, best_score, new_annealing
from edgefare.optimizer.kernels.jit import Array, new_meter
from edgefare.optimizer.kernels.tables import OFF, Decision
from edgefare.optimizer.problem import Problem, Score
from edgefare.optimizer.search.budget import WORK_PER_SECOND

import os
HOT = float(os.environ.get("HOT", 0.05))
COLD = float(os.environ.get("COLD", 0.002))


class Annealer:
    def __init__(self, problem: Problem, seed: int) -> None:
        self.meter = new_meter()
        self._tables, self._roots = problem.tables, problem.roots
        self._state = new_annealing(problem.tables, seed)
        self._schedule = self._state.schedule
        self._schedule["progress"] = 1
        self._random = np.random.default_rng(seed % 2**32)
        services, nodes = problem.tables.pairs.shape
        self._node_revenue = max(problem.most_revenue / max(nodes, services, 1), 1e-300)
        costs = problem.tables.nodes["fixed_cost"].sum() + problem.tables.pairs["cost"].sum()
        least_priority = problem.tables.services["priority"].min(initial=np.inf)
        self._schedule["waiver_fine"] = (problem.most_revenue + costs) / least_priority
        self._cycles = 0
        self._speed = WORK_PER_SECOND
        self.seconds_left = 0.0
        """Of the current cycle."""

    @property
    def resting(self) -> bool:
        return bool(self._schedule["progress"][0] >= 1)

    @property
    def best(self) -> tuple[Score, Decision]:
        return Score(*best_score(self._state)), self._state.best

    def begin(self, start: Decision, seconds: float, heat: float) -> None:
        """A cycle from `start`. At `heat` 1 it forgets that plan, and near 0 it only polishes."""
        ranges = self._state.draft.ranges
        ranges[:] = self._choose_root(start)
        draft.load(self._tables, self._state.draft, within(ranges, start))
        self._state.fines[:] = self._tables.terms["top_price"][0]
        cold = COLD * self._node_revenue
        self._schedule["hot"], self._schedule["cold"] = cold * (HOT / COLD) ** heat, cold
        self._schedule["excess_fine"] = self._node_revenue
        self._schedule["progress"], self._schedule["loaded"] = 0, True
        self._cycles += 1
        self.seconds_left = seconds
        self._set_pace()

    def run(self) -> None:
        anneal(self._tables, self._state, self.meter)

    def account(self, seconds: float, work: int) -> None:
        """Learn from a round how fast the work goes, so that the cycle ends on time."""
        if not self.resting and seconds > 0 and work > 0:
            self._speed = (self._speed + work / seconds) / 2
        self.seconds_left -= seconds
        self._set_pace()

    def _set_pace(self) -> None:
        work_left = max(self.seconds_left * self._speed, 1.0)
        self._schedule["pace"] = (1 - self._schedule["progress"]) / work_left

    def _choose_root(self, start: Decision) -> Array:
        """Under one flat price, cycles take turns at the best price so far and at others."""
        on = start.level != OFF
        low, high = self._roots["low"][:, on], self._roots["high"][:, on]
        holding = np.flatnonzero(((low <= start.level[on]) & (start.level[on] <= high)).all(axis=1))
        if len(holding) != 1:
            return self._roots[len(self._roots) * 2 // 3]
        stride = self._random.integers(1, 2 + len(self._roots) // 8) * self._random.choice((-1, 1))
        wander = self.seconds_left < 0.2 and self._cycles % 2
        return self._roots[np.clip(holding[0] + stride * wander, 0, len(self._roots) - 1)]


def within(ranges: Array, decision: Decision) -> Decision:
    """The decision with its prices moved into the ranges."""
    wanted = (decision.level != OFF) | ~ranges["may_rest"]
    on = wanted & (ranges["low"] <= ranges["high"])
    level = np.where(on, np.clip(decision.level, ranges["low"], ranges["high"]), OFF)
    return Decision(level, decision.placed & on, decision.waived)
