"""One pass at fixed prices: parts the plans, depth first, until no part can beat a threshold.

A part is split as soon as the patterns in stock beat the threshold. Only to close it must all
patterns be searched. A part that no fork can split keeps its ceiling, so `highest` is a true
ceiling in any case.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Record, Records, new_records
from edgefare.optimizer.engine.bound.knapsack import Goal, Knapsack
from edgefare.optimizer.engine.bound.patterns.blend import Blend, new_blend, tally, try_blend
from edgefare.optimizer.engine.bound.patterns.doubts import Doubts, list_doubts, new_doubts
from edgefare.optimizer.engine.bound.patterns.forks import Path, enter, leave, new_path
from edgefare.optimizer.engine.bound.patterns.gaps import Rules, new_rules
from edgefare.optimizer.engine.bound.patterns.stock import Stock, mix_stock, new_stock, restock
from edgefare.optimizer.engine.jit import Meter, entry, halted, inlined
from edgefare.optimizer.engine.tables import Tables


class Pass(Record):
    threshold: float
    fixed_cost: float
    highest: float  # ceiling among the parts that are done
    ceiling: float  # of the part at hand
    mixed: float  # what its blend earns
    depth: int  # -1 once it has ended
    rounds: int  # of mixing and restocking in the part at hand
    idle_rounds: int  # those that added no pattern
    may_split: bool
    is_stuck: bool  # a part above the threshold could not be split


class Dive(NamedTuple):
    state: Records[Pass]  # one record
    rules: Rules
    stock: Stock
    blend: Blend
    doubts: Doubts
    path: Path
    rents: Floats  # [depth, resource]: those at which the part was split


def new_dive(tables: Tables, knapsack: Knapsack) -> Dive:
    rules = new_rules(tables)
    stock = new_stock(tables, rules)
    path, blend = new_path(stock), new_blend(tables, knapsack)
    rents = np.zeros((len(path.forks), len(stock.needs.room)))
    return Dive(new_records(Pass, 1), rules, stock, blend, new_doubts(stock), path, rents)


_MOST_ROUNDS = 300  # a few are usual, but patterns that are pushed out of stock can come back
_MOST_IDLE_ROUNDS = 3  # a mix that ran out of pivots goes on in the next round


@entry
def search_patterns(tables: Tables, dive: Dive, goals: Records[Goal], meter: Meter) -> None:
    """Go on with the pass until halted or done."""
    state, goal, stock = dive.state[0], goals[0], dive.stock
    while state.depth >= 0 and not halted(meter):
        if state.rounds == 0 and not _begin_part(dive, meter):
            _backtrack(dive)
        elif not _is_in_doubt(tables, dive, goal, meter):
            value, is_added = restock(tables, dive.rules, stock, goal.money, meter)
            state.ceiling = min(state.ceiling, value - state.fixed_cost)
            state.rounds, state.idle_rounds = state.rounds + 1, state.idle_rounds + 1 - is_added
            is_closed = state.ceiling <= max(state.threshold, goal.cutoff)
            is_stuck = state.rounds == _MOST_ROUNDS or state.idle_rounds == _MOST_IDLE_ROUNDS
            if is_closed or is_stuck or value == np.inf:
                state.highest = max(state.highest, state.ceiling)
                state.is_stuck |= not is_closed
                _backtrack(dive)
        elif state.may_split:
            _choose_fork(tables, dive, goal, meter)
            state.depth, state.rounds = state.depth + 1, 0
        else:
            state.highest, state.depth = state.ceiling, -1


@inlined
def _begin_part(dive: Dive, meter: Meter) -> bool:
    state = dive.state[0]
    state.ceiling, state.idle_rounds = np.inf, 0
    _start_rents(dive, max(state.depth - 1, 0))
    return state.depth == 0 or enter(dive.rules, dive.stock, dive.path, state.depth, meter)


@inlined
def _start_rents(dive: Dive, depth: int) -> None:
    for r in range(dive.rents.shape[1]):
        dive.stock.rents.rent[r] = dive.rents[depth, r]


@inlined
def _backtrack(dive: Dive) -> None:
    state = dive.state[0]
    state.rounds = 0
    while state.depth > 0:
        leave(dive.rules, dive.stock, dive.path, state.depth)
        fork = dive.path.forks[state.depth]
        if not fork.is_second:
            fork.is_second, fork.passed = True, not fork.passed
            return
        state.depth -= 1
    state.depth = -1


_PRECISION = 0.25  # at the root, of what is sure to stay above the threshold


@inlined
def _is_in_doubt(tables: Tables, dive: Dive, goal: Goal, meter: Meter) -> bool:
    """Whether the stock makes a blend that beats the threshold, is no plan, and can be split."""
    state, stock = dive.state[0], dive.stock
    threshold = max(state.threshold, goal.cutoff)
    mixed = mix_stock(tables, stock, threshold + state.fixed_cost, goal.money, meter)
    state.mixed = mixed - state.fixed_cost
    if mixed == -np.inf:
        return False
    tally(tables, stock, dive.blend, meter)
    is_precise = state.ceiling - state.mixed < _PRECISION * (state.mixed - threshold)
    if state.mixed <= threshold or not (state.depth or state.idle_rounds or is_precise):
        return False
    for r in range(dive.rents.shape[1]):
        dive.rents[state.depth, r] = stock.rents.rent[r]
    try_blend(tables, stock, dive.blend, state.fixed_cost, goal, meter)
    if state.mixed <= goal.cutoff or state.depth + 1 == len(dive.rents):
        return False
    return list_doubts(tables, dive.rules, stock, dive.blend, dive.doubts) > 0


_LEAST_FALL = 0.01  # of the way to the threshold, so that a fall on one side alone counts too


@inlined
def _choose_fork(tables: Tables, dive: Dive, goal: Goal, meter: Meter) -> None:
    """The one whose sides lose most with the patterns in stock. The better side comes first."""
    state, path, forks, count = dive.state[0], dive.path, dive.doubts.forks, dive.doubts.listed[0]
    depth, chosen, most = state.depth + 1, 0, 0.0
    top = state.mixed + state.fixed_cost
    threshold = max(state.threshold, goal.cutoff) + state.fixed_cost
    for n in range(count if count > 1 else 0):
        path.forks[depth], score, before = forks[n], forks[n].stake, 0.0
        for passed in (False, True):
            path.forks[depth].passed, value = passed, threshold
            if enter(dive.rules, dive.stock, path, depth, meter):
                _start_rents(dive, state.depth)
                value = max(mix_stock(tables, dive.stock, threshold, goal.money, meter), threshold)
            leave(dive.rules, dive.stock, path, depth)
            score *= max(top - value, 0.0) + _LEAST_FALL * (top - threshold)
            forks[n].passed, before = value > before, value
        if score > most:
            chosen, most = n, score
    path.forks[depth] = forks[chosen]
