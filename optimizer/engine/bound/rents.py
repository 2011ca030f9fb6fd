"""The least ceiling that rents put on picking one open choice for each service.

At any rents of 0 or more, the rent on all the room plus each service's best choice net of rent is
at least what any pick that fits can earn. A dual simplex looks for the best rents. Its steps prove
nothing: every ceiling is worked out afresh from the rents, so rounding cannot make it false.

Each service has a `key`, its best choice. The basis holds only the `extras` that tie with their
keys, and as many `tight` resources, which the extras fill exactly.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Ints, Record, Records, new_records
from edgefare.optimizer.engine.jit import ABANDON, Meter, inlined, kernel
from edgefare.optimizer.engine.tolerances import PIVOT, RENT_FEASIBILITY, RENT_TIE

_NONE = -1
WORK_A_CHOICE = 3  # for one look at it


class Choice(Record):
    value: float  # within a tie, the most that can be earned
    service: int
    waived: bool
    tied: bool


class Columns(NamedTuple):
    start: Ints  # [k]: the service's first choice
    choices: Records[Choice]
    use: Floats  # [choice, resource], each scaled to about 1


class Resource(Record):
    room: float
    floor: float  # with `cap`, the limits of its rent
    cap: float
    load: float  # of the mix
    committed: float  # the least that the open choices take
    tight: bool


class Buyer(Record):
    key: int
    top: float  # what the key earns net of rent
    fall: float  # how fast that falls as the rents drift
    weight: float  # of the key in the mix


class Basis(Record):
    nodes: int  # the first resources, which most choices use
    resources: int
    size: int
    charged: int  # how many resources besides the nodes have a rent, or are about to
    keeps_all: bool  # a plan may mix a service's choices, so even a poor one can be part of it


class Rents(NamedTuple):
    basis: Records[Basis]  # one record
    resources: Records[Resource]
    rent: Floats  # [resource]
    drift: Floats  # [resource]
    charged: Ints
    buyers: Records[Buyer]  # [k]
    order: Ints  # each service's choices, the open ones first
    net: Floats  # [position in `order`]: the choice's value net of rent
    fall: Floats  # likewise
    extras: Ints  # choices
    tight: Ints  # resources
    weights: Floats  # [extra]
    factors: Floats  # [extra, tight]: L and U in one
    scratch: Floats


def new_rents(services: int, choices: int, resources: int) -> Rents:
    return Rents(
        new_records(Basis, 1),
        new_records(Resource, resources),
        np.zeros(resources),
        np.zeros(resources),
        np.zeros(resources, np.int64),
        new_records(Buyer, services),
        np.empty(choices, np.int64),
        np.empty(choices),
        np.empty(choices),
        np.zeros(2 * resources, np.int64),
        np.zeros(resources, np.int64),
        np.zeros(resources),
        np.zeros((resources + 1, resources)),
        np.zeros(resources),
    )


_PIVOTS_A_ROW = 6  # ties can make the steps go round in circles; any rents will do
_PIVOTS_A_SWEEP = 12  # then choices that have fallen behind are closed, to speed up the rest


@kernel
def lowest_ceiling(
    columns: Columns,
    rents: Rents,
    counts: Ints,
    cutoff: float,
    money: float,
    until: int,
    meter: Meter,
) -> float:
    """Lower the ceiling from the present rents, at most to `cutoff`. `money` is its usual size.

    `counts` has each service's open choices. Those that cannot beat the cutoff are closed.
    It makes do with the rents that it has once the meter's work reaches `until`.
    """
    most = _PIVOTS_A_ROW * (len(counts) + rents.basis[0].nodes)
    pivots, done = 0, False
    while True:
        ceiling = _sweep(columns, rents, counts, cutoff, money, pivots == 0, meter)
        if ceiling <= cutoff or done:
            return ceiling
        for _ in range(_PIVOTS_A_SWEEP):
            pivots += 1
            _factor(columns, rents, meter)
            _mix(columns, rents)
            if _rekey(columns, rents) and pivots < most:
                continue
            row, extra, slope = _worst_violation(rents)
            done = (
                slope == 0 or pivots >= most or meter[0].limit == ABANDON or meter[0].work > until
            )
            if done:
                if pivots == 1:
                    return ceiling
                break
            _aim(columns, rents, row, extra)
            farthest = (2 * (ceiling - cutoff) + RENT_FEASIBILITY * money) / slope
            ceiling -= slope * _step(columns, rents, counts, row, extra, farthest, money, meter)
            if ceiling <= cutoff:
                break


@inlined
def member(rents: Rents, m: int) -> tuple[int, float]:
    """A choice in the mix, and its weight. The keys come first."""
    services = len(rents.buyers)
    if m < services:
        return rents.buyers[m].key, rents.buyers[m].weight
    return rents.extras[m - services], rents.weights[m - services]


@inlined
def _charge(columns: Columns, rents: Rents, c: int, rates: Floats) -> float:
    use, total = columns.use[c], 0.0
    for n in range(rents.basis[0].nodes):
        total += use[n] * rates[n]
    for s in range(rents.basis[0].charged):
        r = np.uint64(rents.charged[s])
        total += use[r] * rates[r]
    return total


@inlined
def _list_charged(rents: Rents) -> None:
    basis = rents.basis[0]
    basis.charged = 0
    for r in range(basis.nodes, basis.resources):
        if rents.rent[r] != 0 or rents.drift[r] != 0:
            rents.charged[basis.charged] = r
            basis.charged += 1


@inlined
def _sweep(
    columns: Columns,
    rents: Rents,
    counts: Ints,
    cutoff: float,
    money: float,
    is_first: bool,
    meter: Meter,
) -> float:
    """The exact ceiling. The first sweep also reads a basis off the rents."""
    basis, order, net, ceiling = rents.basis[0], rents.order, rents.net, 0.0
    for r in range(rents.basis[0].resources):
        resource, rents.drift[r] = rents.resources[r], 0.0
        rents.rent[r] = min(max(rents.rent[r], resource.floor), resource.cap)
        ceiling += rents.rent[r] * resource.room
        resource.tight = (
            resource.floor < rents.rent[r] < resource.cap if is_first else resource.tight
        )
    _list_charged(rents)
    for k in range(len(counts)):
        buyer, first, top, key = rents.buyers[k], columns.start[k], -np.inf, _NONE
        for p in range(first, first + counts[k]):
            c: int = order[p]
            net[p] = columns.choices[c].value - _charge(columns, rents, c, rents.rent)
            top, key = max(top, net[p]), c if net[p] > top else key
        buyer.top, buyer.key = top, key if is_first else buyer.key
        ceiling += top
        meter[0].work += WORK_A_CHOICE * counts[k]
    basis.size *= not is_first
    spare = np.inf if basis.keeps_all else ceiling - cutoff
    for k in range(len(counts) if ceiling > cutoff else 0):
        buyer, p = rents.buyers[k], columns.start[k]
        end, tied = p + counts[k], buyer.top - RENT_TIE * money
        while p < end:
            if net[p] < min(buyer.top - spare, tied):
                end -= 1
                order[p], order[end], net[p] = order[end], order[p], net[end]
                continue
            if is_first and net[p] >= tied and order[p] != buyer.key:
                rents.extras[basis.size] = order[p]
                basis.size += basis.size + 1 < len(rents.extras)
            p += 1
        counts[k] = end - columns.start[k]
    return ceiling


@inlined
def _key_of(columns: Columns, rents: Rents, c: int) -> int:
    return rents.buyers[columns.choices[c].service].key


@inlined
def _factor(columns: Columns, rents: Rents, meter: Meter) -> None:
    """LU from scratch. Extras and tight resources that find no pivot leave the basis."""
    basis, tight, factors, use = rents.basis[0], rents.tight, rents.factors, columns.use
    rows = size = 0
    for r in range(rents.basis[0].resources):
        if rents.resources[r].tight:
            tight[rows] = r
            rows += 1
    for x in range(basis.size):
        c, column = rents.extras[x], factors[size]
        key, top = _key_of(columns, rents, c), size
        for t in range(rows):
            column[t] = use[c, tight[t]] - use[key, tight[t]]
        for s in range(size):
            for t in range(s + 1, rows if column[s] != 0 else 0):
                column[t] -= factors[s, t] * column[s]
        for t in range(size + 1, rows):
            top = t if abs(column[t]) > abs(column[top]) else top
        if size == rows or abs(column[top]) < PIVOT:
            continue
        tight[size], tight[top] = tight[top], tight[size]
        for s in range(size + 1):
            factors[s, size], factors[s, top] = factors[s, top], factors[s, size]
        for t in range(size + 1, rows):
            column[t] /= column[size]
        rents.extras[size] = c
        size += 1
    for t in range(size, rows):
        rents.resources[tight[t]].tight = False
    basis.size = size
    meter[0].work += size**3 // 4 + rents.basis[0].resources * (len(rents.buyers) + size) // 2


@inlined
def _mix(columns: Columns, rents: Rents) -> None:
    """Give the extras the weights that fill the tight resources, and load all resources."""
    size, weights, factors, use = rents.basis[0].size, rents.weights, rents.factors, columns.use
    resources, count = rents.resources, rents.basis[0].resources
    for r in range(count):
        resources[r].load = 0.0
    for buyer in rents.buyers:
        buyer.weight = 1.0
        for r in range(count):
            resources[r].load += use[buyer.key, r]
    for t in range(size):
        row: int = rents.tight[t]
        weights[t] = resources[row].room - resources[row].load
    for x in range(size):
        for t in range(x + 1, size):
            weights[t] -= factors[x, t] * weights[x]
    for x in range(size - 1, -1, -1):
        weights[x] /= factors[x, x]
        for t in range(x):
            weights[t] -= factors[x, t] * weights[x]
        c: int = rents.extras[x]
        buyer = rents.buyers[columns.choices[c].service]
        buyer.weight -= weights[x]
        for r in range(count):
            resources[r].load += weights[x] * (use[c, r] - use[buyer.key, r])


@inlined
def _rekey(columns: Columns, rents: Rents) -> bool:
    """Make a key with a negative weight an extra, since only extras leave the basis."""
    for x in range(rents.basis[0].size):
        c: int = rents.extras[x]
        buyer = rents.buyers[columns.choices[c].service]
        if buyer.weight < -RENT_FEASIBILITY and rents.weights[x] > 0:
            rents.extras[x], buyer.key = buyer.key, c
            return True
    return False


@inlined
def _worst_violation(rents: Rents) -> tuple[int, int, float]:
    row, extra, worst = _NONE, _NONE, RENT_FEASIBILITY
    for r in range(rents.basis[0].resources):
        resource = rents.resources[r]
        over = resource.load - resource.room
        may_move = rents.rent[r] < resource.cap if over > 0 else rents.rent[r] > resource.floor
        over = abs(over) * may_move
        if over > worst and not resource.tight:
            row, worst = r, over
    for x in range(rents.basis[0].size):
        if -rents.weights[x] > worst:
            row, extra, worst = _NONE, x, -rents.weights[x]
    return row, extra, worst * (worst > RENT_FEASIBILITY)


@inlined
def _aim(columns: Columns, rents: Rents, row: int, extra: int) -> None:
    """Set the drift that moves one row's rent, or frees one extra, and keeps other extras tied."""
    size, pull, factors, use = rents.basis[0].size, rents.scratch, rents.factors, columns.use
    for r in range(rents.basis[0].resources):
        resource = rents.resources[r]
        rents.drift[r] = (r == row) * (1.0 if resource.load > resource.room else -1.0)
    for x in range(size):
        c, pull[x] = rents.extras[x], x == extra
        if row != _NONE:
            pull[x] = rents.drift[row] * (use[_key_of(columns, rents, c), row] - use[c, row])
        for t in range(x):
            pull[x] -= factors[x, t] * pull[t]
        pull[x] /= factors[x, x]
    for x in range(size - 1, -1, -1):
        for t in range(x + 1, size):
            pull[x] -= factors[x, t] * pull[t]
        rents.drift[rents.tight[x]] = pull[x]
    _list_charged(rents)


_NUDGE = 0.01  # in ties: too little to pass over a choice that is truly nearer


@inlined
def _step(
    columns: Columns,
    rents: Rents,
    counts: Ints,
    row: int,
    extra: int,
    farthest: float,
    money: float,
    meter: Meter,
) -> float:
    """Drift until a choice catches up with its key, or a rent reaches a limit. Says how far."""
    basis, net, fall, nudge = rents.basis[0], rents.net, rents.fall, _NUDGE * RENT_TIE * money
    step, freed, entering = farthest, _NONE, _NONE
    for r in range(rents.basis[0].resources):
        resource, speed = rents.resources[r], abs(rents.drift[r])
        way = abs((resource.cap if rents.drift[r] > 0 else resource.floor) - rents.rent[r])
        if speed > PIVOT and way < step * speed:
            step, freed = way / speed, r
    nearest = step
    for k in range(len(counts)):
        buyer, first = rents.buyers[k], columns.start[k]
        key_fall, top = _charge(columns, rents, buyer.key, rents.drift), buyer.top + nudge
        buyer.fall = key_fall
        for p in range(first, first + counts[k]):
            fall[p] = _charge(columns, rents, rents.order[p], rents.drift)
            gain = key_fall - fall[p]
            # The nudge prefers, among equals, the choice that gains fastest: a safer pivot.
            if top - net[p] < nearest * gain and gain > PIVOT:
                nearest, freed, entering = max(top - net[p], 0.0) / gain, _NONE, rents.order[p]
                step = max(buyer.top - net[p], 0.0) / gain
        meter[0].work += WORK_A_CHOICE * counts[k]
    for k in range(len(counts)):
        rents.buyers[k].top -= step * rents.buyers[k].fall
        for p in range(columns.start[k], columns.start[k] + counts[k]):
            net[p] -= step * fall[p]
    for r in range(rents.basis[0].resources):
        resource = rents.resources[r]
        moved = rents.rent[r] + (np.inf if r == freed else step) * rents.drift[r]
        rents.rent[r] = min(max(moved, resource.floor), resource.cap)
        resource.tight = (resource.tight or r == row) and r != freed
    if extra != _NONE:
        basis.size -= 1
        rents.extras[extra] = rents.extras[basis.size]
    if entering != _NONE:
        rents.extras[basis.size] = entering
        basis.size += 1
    return step
