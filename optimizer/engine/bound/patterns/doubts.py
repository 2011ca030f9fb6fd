"""Lists the forks that would rule out a blend which no plan can match, by their stakes.

Both sides of any fork are searched, so the choice among them affects only the speed.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Ints, Records, new_records
from edgefare.optimizer.engine.bound.patterns.blend import Blend
from edgefare.optimizer.engine.bound.patterns.forks import CORNER, GAP, PLACEMENT, WAIVER, Fork
from edgefare.optimizer.engine.bound.patterns.gaps import OPEN, Rules, permits, widest_conflict
from edgefare.optimizer.engine.bound.patterns.pricing import NO_DEMAND
from edgefare.optimizer.engine.bound.patterns.stock import Stock
from edgefare.optimizer.engine.bound.rents import member
from edgefare.optimizer.engine.jit import inlined, kernel
from edgefare.optimizer.engine.tables import Tables
from edgefare.optimizer.engine.tolerances import DEARER, FIT, WHOLE

_MOST_FORKS = 6  # each is tried out before one is taken, and more repay their time no better


class Doubts(NamedTuple):
    listed: Ints  # one number: how many forks
    forks: Records[Fork]  # the highest stake first; the last one is spare
    members: Ints  # scratch: one service's patterns in the mix
    weights: Floats


def new_doubts(stock: Stock) -> Doubts:
    most, forks = len(stock.rents.extras) + 1, new_records(Fork, _MOST_FORKS + 1)
    return Doubts(np.zeros(1, np.int64), forks, np.zeros(most, np.int64), np.zeros(most))


# A placement's stake is its cost, and these shares of what its service shuns and what it sells.
_SHUNNED_STAKE, _SOLD_STAKE = 0.1, 0.015
_CORNER_STAKE = 0.01  # a fork on one corner rules out little, so it is the last resort


@inlined
def list_doubts(tables: Tables, rules: Rules, stock: Stock, blend: Blend, doubts: Doubts) -> int:
    """After `try_blend`. Returns their count."""
    (services, nodes), top_price = tables.pairs.shape, tables.terms[0].top_price
    doubts.listed[0] = 0
    for k in range(services):
        most, waived, shunned = top_price * tables.services[k].demand, blend.waived[k], 0.0
        if WHOLE < waived < 1 - WHOLE:
            _note(doubts, WAIVER, k, 0, most, waived > 0.5)
            continue
        for j in range(nodes):
            shunned += top_price * abs(blend.loads[k, j] - blend.settlement.bought[k, j])
        for j in range(nodes):
            share = blend.placed[k, j]
            if 0 < share < 1 - WHOLE and not stock.claims[k].taken >> j + 1 & 1:
                stake = tables.pairs[k, j].cost + _SHUNNED_STAKE * shunned
                stake += _SOLD_STAKE * top_price * blend.loads[k, j]
                _note(doubts, PLACEMENT, k, j + 1, stake * min(share, 1 - share), share > 0.5)
        if shunned > FIT * most:
            size = _list_members(stock, doubts, k)
            if not _note_gaps(rules, stock, doubts, k, size, shunned):
                _note_corner(rules, stock, doubts, k, size, _CORNER_STAKE * shunned)
    return int(doubts.listed[0])


@kernel
def _note(doubts: Doubts, kind: int, k: int, a: int, stake: float, passed: bool) -> int:
    """Returns the fork's position."""
    forks, p = doubts.forks, int(doubts.listed[0])
    doubts.listed[0] = min(p + 1, _MOST_FORKS)
    while p > 0 and forks[p - 1].stake < stake:
        forks[p] = forks[p - 1]
        p -= 1
    fork = forks[p]
    fork.kind, fork.service, fork.a, fork.stake = kind, k, a, stake
    fork.passed, fork.is_second = passed, False
    return p


@inlined
def _list_members(stock: Stock, doubts: Doubts, k: int) -> int:
    size = 0
    for m in range(len(stock.counts) + stock.rents.basis[0].size):
        c, weight = member(stock.rents, m)
        if stock.columns.choices[c].service == k and weight > WHOLE:
            doubts.members[size], doubts.weights[size] = c, weight
            size += 1
    return size


@inlined
def _note_gaps(
    rules: Rules, stock: Stock, doubts: Doubts, k: int, size: int, shunned: float
) -> bool:
    """One fork between any two patterns that need different prices. False if there are none."""
    members, weights, is_noted = doubts.members, doubts.weights, False
    for x in range(size):
        for y in range(x):
            one, other = stock.pattern_gaps[members[x]], stock.pattern_gaps[members[y]]
            width, scale, a, b = widest_conflict(one, other, rules.scales[k])
            if width > DEARER:
                stake, is_noted = shunned * min(weights[x], weights[y]), True
                fork = doubts.forks[_note(doubts, GAP, k, a, stake, weights[x] > weights[y])]
                fork.b, fork.scale, fork.cut = b, scale, one[scale, a, b] + width / 2
    return is_noted


@inlined
def _note_corner(
    rules: Rules, stock: Stock, doubts: Doubts, k: int, size: int, stake: float
) -> None:
    """Best one that the other patterns' prices rule out, or else one that they do not use."""
    chosen, most = -1, -1.0
    for x in range(size):
        for i in range(stock.corners.shape[1]):
            q: int = stock.corners[doubts.members[x], i]
            if q == NO_DEMAND or rules.corners[q].used_since != OPEN:
                continue
            share, against = 0.0, 0.0
            for y in range(size):
                c, weight = doubts.members[y], doubts.weights[y]
                share += weight * (stock.corners[c, i] == q)
                against += weight * (not permits(rules, stock.pattern_gaps[c], q, rules.scales[k]))
            score = (1.0 if against > 0 else 0.0) + share * (1 - share)
            if score > most:
                chosen, most = q, score
    if chosen >= 0:
        _note(doubts, CORNER, k, chosen, stake, True)
