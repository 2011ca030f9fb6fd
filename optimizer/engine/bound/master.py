"""Finds the relaxation's best multipliers by column generation within a trust region.

At the root of a large market the program has too many rows for `bundle.py`, and many nodes are
nearly alike. So HiGHS solves it, and dithered answers spread the services over such nodes.
It only proposes multipliers. Each bound comes from the relaxation, so HiGHS proves nothing.
"""

import highspy
import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Records
from edgefare.optimizer.engine.bound.books import Relaxation, money_per_service, use_of_answers
from edgefare.optimizer.engine.bound.relaxation import evaluate
from edgefare.optimizer.engine.column_programs import add_columns, new_column_program, run_metered
from edgefare.optimizer.engine.jit import Meter
from edgefare.optimizer.engine.tables import Range, Tables
from edgefare.optimizer.model.params import BoundParams

_AT_THE_EDGE = 0.99  # a step of this share of the radius was held back by it


class Master:
    """Rows: one for each multiplier, scaled to about 1, then the services."""

    def __init__(
        self, tables: Tables, relaxation: Relaxation, ranges: Records[Range], params: BoundParams
    ) -> None:
        self._params = params
        self._tables, self._relaxation, self._ranges = tables, relaxation, ranges
        nodes, self._money = tables.nodes, money_per_service(tables)
        self._size, self._usual = relaxation.multipliers["size"], relaxation.multipliers["usual"]
        is_open, self._floor = ranges["low"] <= ranges["high"], np.zeros(len(self._size))
        self._floor[: len(nodes)] = nodes["fixed_cost"] / nodes["vcpu"] * ranges["may_rest"]
        self._fixed_cost = nodes["fixed_cost"] @ is_open
        prices = np.unique(tables.tariffs) * tables.terms["revenue_weight"][0]
        self._common_duals = list(prices[:: 1 + len(prices) // self._params.common_duals])
        self._radius, self._steps = self._params.first_radius, 0
        self._random = np.random.default_rng(0)
        self._highs: highspy.Highs | None = None
        self.centre = self._floor.copy()
        self.bound = np.inf
        self.converged = False

    def step(self, cutoff: float, meter: Meter) -> None:
        """The farther the bound is above `cutoff`, the less precise it needs to be."""
        if self._highs is None:
            self.bound = self._add_answers(self.centre, 0.0, meter)
            self.converged = self.bound == -np.inf
            return
        if self._common_duals:
            self._try_common_dual(meter)
            return
        trial, promised = self._propose(meter)
        if trial is None:
            return
        self._steps += 1
        reach = np.abs(trial - self.centre) / (self._radius * self._usual)
        hope = self.bound - promised
        precision = max(
            self._params.bound_precision * abs(self.bound),
            self._params.money_precision * self._money,
            self._params.gap_precision * (self.bound - cutoff),
        )
        value = self._add_answers(trial, 0.0, meter)
        self._add_answers(trial, self._radius / 2, meter)
        if value < self.bound:
            if self.bound - value > hope / 2 and reach.max() > _AT_THE_EDGE:
                self._radius *= 2
            self.centre, self.bound = trial, value
        elif value - self.bound > hope:
            self._radius = max(self._params.radius_fall * self._radius, self._params.min_radius)
        self.converged = hope < precision and reach.max() < _AT_THE_EDGE
        self.converged |= hope < precision / self._params.edge_precision
        self.converged |= self._steps >= self._params.max_steps

    def _try_common_dual(self, meter: Meter) -> None:
        """Where vCPU is scarce everywhere, it is worth the lowest price at which it still sells."""
        unit_cost, trial = self._tables.nodes["unit_cost"], self._floor.copy()
        duals = self._common_duals.pop(0) - unit_cost
        trial[: len(duals)] = np.maximum(trial[: len(duals)], duals)
        if (trial == self.centre).all():
            return
        if (value := self._add_answers(trial, 0.0, meter)) <= self.bound:
            self.centre, self.bound = trial, value
        else:
            self._common_duals.clear()

    def _new_program(self) -> highspy.Highs:
        """Each multiplier's bounds are two columns, which buy and sell its resource."""
        highs = new_column_program()
        highs.setOptionValue("simplex_iteration_limit", self._params.pivots_per_step)
        count, services = len(self._size), len(self._tables.services)
        sides = np.append(self._relaxation.multipliers["room"] / self._size, np.ones(services))
        highs.addRows(len(sides), sides, sides, 0, [], [], [])
        trades = np.hstack([np.eye(count), np.zeros((count, services))])
        add_columns(highs, np.zeros(2 * count), np.vstack([trades, -trades]))
        return highs

    def _add_answers(self, multipliers: Floats, dither: float, meter: Meter) -> float:
        relaxation, answers = self._relaxation, self._relaxation.answers
        relaxation.multipliers["value"] = multipliers
        relaxation.dither[:] = (
            self._random.random(relaxation.dither.shape) * dither * self._usual[0]
        )
        value = evaluate(self._tables, relaxation, self._ranges, meter)
        relaxation.dither[:] = 0
        self._highs = self._highs or self._new_program()
        if np.isfinite(value):
            use = use_of_answers(self._tables, relaxation)
            columns = np.hstack([use / self._size, np.eye(len(answers))])
            add_columns(self._highs, -answers["earned"] / self._money, columns)
        return value

    def _propose(self, meter: Meter) -> tuple[Floats | None, float]:
        """The multipliers that the past answers favour, and the bound that they promise."""
        assert self._highs
        highs, count, reach = self._highs, len(self._size), self._radius * self._usual
        low, high = np.maximum(self.centre - reach, self._floor), self.centre + reach
        costs = np.append(-low * self._size, high * self._size) / self._money
        highs.changeColsCost(2 * count, np.arange(2 * count), costs)
        run_metered(highs, meter)
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            self.converged = status != highspy.HighsModelStatus.kIterationLimit
            return None, 0.0
        duals = -np.array(highs.getSolution().row_dual[:count]) * self._money / self._size
        promised = -highs.getObjectiveValue() * self._money - self._fixed_cost
        return np.clip(duals, low, high), promised
