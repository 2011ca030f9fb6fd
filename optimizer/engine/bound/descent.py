"""Lowers the relaxation's ceiling for one box, by a few steps from its parent's multipliers."""

import numpy as np

from edgefare.optimizer.engine.arrays import Records
from edgefare.optimizer.engine.bound.relaxation import Relaxation, ceiling_at
from edgefare.optimizer.engine.jit import Meter, halted, kernel
from edgefare.optimizer.engine.tables import Range, Tables
from edgefare.optimizer.engine.tolerances import LEAST_SQUARE

_FIRST_STRIDE = 1.2  # a little past the target, since there are only a few steps


@kernel
def begin_descent(
    tables: Tables, relaxation: Relaxation, ranges: Records[Range], rounds: int
) -> None:
    """Start from the multipliers' `best` values."""
    multipliers, descent = relaxation.multipliers, relaxation.descent[0]
    for c in range(len(multipliers)):
        multipliers[c].floor, multipliers[c].heading = 0.0, 0.0
        if c < len(ranges) and ranges[c].may_rest:  # below this, the node is better off resting
            multipliers[c].floor = tables.nodes[c].fixed_cost / tables.nodes[c].vcpu
        multipliers[c].value = max(multipliers[c].best, multipliers[c].floor)
    descent.ceiling, descent.stride = np.inf, _FIRST_STRIDE
    descent.turn, descent.rounds = 0, rounds


_SALES_MEMORY = 0.8  # sales are averaged over the steps, as each alone is extreme
_STRIDE_FALL = 0.9  # after a step that did not lower the ceiling
_DEFLECTION = 0.4  # the share of the last heading that is kept, to damp zigzags
_MOST_MULTIPLIER = 1e6  # in top prices; in a box without plans they would grow without end


@kernel
def tighten(
    tables: Tables,
    relaxation: Relaxation,
    ranges: Records[Range],
    cutoff: float,
    target: float,
    meter: Meter,
) -> bool:
    """Take deflected subgradient steps towards `target`. False if halted before the last."""
    multipliers, descent = relaxation.multipliers, relaxation.descent[0]
    while descent.turn < descent.rounds and descent.ceiling > cutoff:
        if halted(meter):
            return False
        memory = _SALES_MEMORY if descent.turn else 0.0
        value = ceiling_at(tables, relaxation, ranges, memory, meter)
        if value == np.inf:  # abandoned
            return False
        descent.turn += 1
        if value < descent.ceiling:
            descent.ceiling = value
            for multiplier in multipliers:
                multiplier.best = multiplier.value
        else:
            descent.stride *= _STRIDE_FALL
        length = 0.0
        for multiplier in multipliers:
            slack = multiplier.slack
            if multiplier.value <= multiplier.floor:
                slack = min(slack, 0.0)
            multiplier.heading = _DEFLECTION * multiplier.heading + slack
            length += multiplier.reach * multiplier.heading**2
        if length < LEAST_SQUARE * tables.terms[0].top_price or value <= cutoff:
            break
        step = descent.stride * (value - target) / length
        for multiplier in multipliers:
            moved = multiplier.value - step * multiplier.reach * multiplier.heading
            multiplier.value = max(
                min(moved, _MOST_MULTIPLIER * tables.terms[0].top_price), multiplier.floor
            )
    return True
