"""The best placement at fixed prices: one choice for each service, within the shared resources.

Resources get prices by subgradient steps, which give each choice a `reduced` value. A depth-first
search then decides the service with the fewest choices left, and strikes out those of the others
that no longer fit or that give up more than the ceiling can spare.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Ints, Record, Records, Records2D, new_records
from edgefare.optimizer.engine.bound.choices import (
    EXTRA_RESOURCES,
    MOST_NODES,
    MOVES,
    TOTAL_VCPU,
    WAIVERS,
    Choices,
    list_choices,
    new_choices,
)
from edgefare.optimizer.engine.jit import Meter, halted, inlined, kernel
from edgefare.optimizer.engine.response.menus import Menus, new_menus
from edgefare.optimizer.engine.response.settlement import Settlement, new_settlement, settle
from edgefare.optimizer.engine.tables import OFF, Decision, Tables, new_decision
from edgefare.optimizer.engine.tolerances import FIT, LEAST_AMOUNT, PROOF_GAP, ROOM_FIT


class Goal(Record):
    cutoff: float  # a plan counts only if it earns more; then this rises to `profit` plus `margin`
    profit: float
    margin: float
    found: bool


class Frame(Record):
    """One depth of the search."""

    gained: float  # the reduced value of the choices above
    ceiling: float
    service: int  # the one being decided
    choice: int


class Resource(Record):
    price: float
    best: float
    slack: float
    least: float
    most: float
    all_least: float
    all_most: float


class OpenChoices(Record):
    """The choices still open to a service."""

    top: float  # the greatest reduced value among them
    count: int


_DECIDED = -1


class Knapsack(NamedTuple):
    menus: Menus
    choices: Choices
    settlement: Settlement
    trial: Decision
    best: Decision
    resources: Records[Resource]
    order: Ints  # each service's choices, the open ones first
    frames: Records[Frame]  # [depth]
    open: Records2D[OpenChoices]  # [depth, k]
    room: Floats  # [depth, resource]
    storage: Floats  # [depth, active node, r]: what is left of `tables.room`


_MENU_SLOTS = 1 << 21  # many, since neighbouring leaves share most of their menus


def new_knapsack(tables: Tables) -> Knapsack:
    choices, services = new_choices(tables), len(tables.services)
    most, resources = choices.use.shape
    return Knapsack(
        new_menus(tables, _MENU_SLOTS),
        choices,
        new_settlement(tables),
        new_decision(tables),
        new_decision(tables),
        new_records(Resource, resources),
        np.empty(most, np.int64),
        new_records(Frame, services + 1),
        new_records(OpenChoices, (services + 1, services)),
        np.zeros((services + 1, resources)),
        np.zeros((services + 1, resources, tables.room.shape[1])),
    )


# Each visit lists the choices anew, so the search gets several times that work.
_SEARCH_TO_LISTING = 4


@kernel
def pack(
    tables: Tables, knapsack: Knapsack, rents: Floats, goal: Goal, effort: int, meter: Meter
) -> float:
    """Search the placements at the levels in `trial`, for about `effort` after listing the choices.

    Returns a ceiling on those that are left: -inf for none, inf if they could not be listed.
    """
    choices, level, terms = knapsack.choices, knapsack.trial.level, tables.terms[0]
    width, fixed_cost, moves = 0, 0.0, terms.max_moves + terms.excess_allowance
    room, total = knapsack.room[0], 0.0
    for j in range(len(level)):
        if level[j] != OFF:
            if width == MOST_NODES:
                return np.inf
            node = tables.nodes[j]
            choices.active[width], knapsack.resources[width].price = j, rents[j]
            room[width] = node.vcpu * (1 + FIT)
            for r in range(tables.room.shape[1]):
                knapsack.storage[0, width, r] = tables.room[j, r] * (1 + ROOM_FIT)
            total += room[width]
            fixed_cost += node.fixed_cost
            moves -= tables.excess_steps[j, level[j]]
            width += 1
    room[width + TOTAL_VCPU], room[width + MOVES] = total, moves
    room[width + WAIVERS] = terms.waiver_allowance
    for r in range(width, width + EXTRA_RESOURCES):
        knapsack.resources[r].price = 0.0
    began = meter[0].work
    if not list_choices(tables, knapsack.menus, choices, level, width, moves, meter):
        return np.inf
    ceiling = _price_resources(
        knapsack, width + EXTRA_RESOURCES, goal.cutoff + fixed_cost, goal.margin, meter
    )
    until = meter[0].work + max(effort, _SEARCH_TO_LISTING * (meter[0].work - began))
    if ceiling == -np.inf or _search(tables, knapsack, width, fixed_cost, goal, until, meter):
        return -np.inf
    return ceiling - fixed_cost


_FIRST_STRIDE = 1.5  # past the target, since there are only a few steps
_LEAST_ROUNDS, _ROUNDS_A_RESOURCE = 8, 2  # rough prices will do, as the search closes the gap
_USES_A_WORK, _WORK_A_ROUND = 4, 20  # what a round of pricing takes, in the meter's units
_LENGTH_FLOOR = 1e-12  # a step's squared length starts above 0
_STRIDE_FALL = 0.8  # after a step that did not lower the ceiling
AIM_BELOW = 1e3  # steps aim this many margins below the cutoff, or they would never cross it
_LEAST_LENGTH = 1e-4  # a nearly flat slope must not throw the prices far off


@kernel
def _price_resources(
    knapsack: Knapsack, count: int, cutoff: float, margin: float, meter: Meter
) -> float:
    """Set the prices and reduced values. Returns their ceiling; -inf if below the cutoff."""
    start, choices, use = knapsack.choices.start, knapsack.choices.choices, knapsack.choices.use
    resources, room = knapsack.resources, knapsack.room[0]
    ceiling, stride, rounds = np.inf, _FIRST_STRIDE, _LEAST_ROUNDS + _ROUNDS_A_RESOURCE * count
    for turn in range(rounds + 1):
        value = 0.0
        for r in range(count):
            if turn == rounds:
                resources[r].price = resources[r].best
            resources[r].slack = room[r]
            value += resources[r].price * room[r]
        for k in range(len(start) - 1):
            top, best = -np.inf, -1
            for c in range(start[k], start[k + 1]):
                reduced = choices[c].value
                for r in range(count):
                    reduced -= resources[r].price * use[c, r]
                choices[c].reduced = reduced
                if reduced > top:
                    top, best = reduced, c
            if best < 0:
                return -np.inf
            value += top
            for r in range(count):
                resources[r].slack -= use[best, r]
        meter[0].work += start[len(start) - 1] * count // _USES_A_WORK + _WORK_A_ROUND
        if value <= cutoff:
            return -np.inf
        if turn == rounds:
            break
        length, improved = _LENGTH_FLOOR, value < ceiling
        ceiling, stride = min(ceiling, value), stride if improved else _STRIDE_FALL * stride
        for r in range(count):
            resource = resources[r]
            if improved:
                resource.best = resource.price
            resource.slack /= max(room[r], LEAST_AMOUNT)
            if resource.price > 0 or resource.slack < 0:
                length += resource.slack**2
        step = stride * (value - cutoff + AIM_BELOW * margin) / max(length, _LEAST_LENGTH)
        for r in range(count):
            moved = resources[r].price - step * resources[r].slack / max(room[r], LEAST_AMOUNT)
            resources[r].price = max(moved, 0.0)
    return ceiling


@kernel
def _search(
    tables: Tables,
    knapsack: Knapsack,
    width: int,
    fixed_cost: float,
    goal: Goal,
    until: int,
    meter: Meter,
) -> bool:
    """False if it had to stop before the end."""
    start, choices, use = knapsack.choices.start, knapsack.choices.choices, knapsack.choices.use
    frames, order, services = knapsack.frames, knapsack.order, len(tables.services)
    for c in range(start[services]):
        order[c] = c
    for k in range(services):
        knapsack.open[0, k].count, knapsack.open[0, k].top = start[k + 1] - start[k], 0.0
    frames[0].gained, frames[0].ceiling = -fixed_cost, np.inf
    depth, arrived = 0, True
    while depth >= 0 and meter[0].work < until and not halted(meter):
        frame = frames[depth]
        if arrived:
            arrived = False
            _narrow(tables, knapsack, width, depth, goal.cutoff, meter)
        if depth == services and frame.ceiling > goal.cutoff:
            _consider(tables, knapsack, width, fixed_cost, goal, meter)
        if depth == services or frame.ceiling <= goal.cutoff:
            depth -= 1
            continue
        k = frame.service
        own, first = knapsack.open[depth, k], start[k]
        last = best = first + own.count - 1
        for position in range(first, last):
            if choices[int(order[position])].reduced > choices[int(order[best])].reduced:
                best = position
        if (
            own.count == 0
            or frame.ceiling - own.top + choices[int(order[best])].reduced <= goal.cutoff
        ):
            depth -= 1
            continue
        c = frame.choice = int(order[best])
        order[best], order[last] = order[last], c
        own.count -= 1
        below = frames[depth + 1]
        below.gained = frame.gained + choices[c].reduced
        below.ceiling = frame.ceiling - own.top + choices[c].reduced
        for other in range(services):
            knapsack.open[depth + 1, other] = knapsack.open[depth, other]
        knapsack.open[depth + 1, k].count = _DECIDED
        for r in range(width + EXTRA_RESOURCES):
            knapsack.room[depth + 1, r] = knapsack.room[depth, r] - use[c, r]
        for n in range(width):
            for r in range(tables.room.shape[1]):
                stored = tables.size[k, r] * (choices[c].mask >> n & 1)
                knapsack.storage[depth + 1, n, r] = knapsack.storage[depth, n, r] - stored
        depth, arrived = depth + 1, True
    return depth < 0


_CHOICES_A_SERVICE = 4  # a service takes as much work as this many more choices


@inlined
def _narrow(
    tables: Tables, knapsack: Knapsack, width: int, depth: int, cutoff: float, meter: Meter
) -> None:
    """Strike out choices, lower the frame's ceiling, and pick its service."""
    start, choices, use = knapsack.choices.start, knapsack.choices.choices, knapsack.choices.use
    frame, room, resources = knapsack.frames[depth], knapsack.room[depth], knapsack.resources
    order, count, fewest = knapsack.order, width + EXTRA_RESOURCES, len(knapsack.order) + 1
    spare, ceiling = frame.ceiling - cutoff, frame.gained
    frame.ceiling = -np.inf
    for r in range(count):
        resources[r].all_least, resources[r].all_most = 0.0, 0.0
    for k in range(len(tables.services)):
        own = knapsack.open[depth, k]
        if own.count == _DECIDED:
            continue
        full, top, position = 0, -np.inf, start[k]
        for r in range(count):
            resources[r].least, resources[r].most = np.inf, 0.0
        for n in range(width):
            for r in range(tables.room.shape[1]):
                full |= (knapsack.storage[depth, n, r] < tables.size[k, r]) << n
        meter[0].work += (own.count + _CHOICES_A_SERVICE) * count // 2
        while position < start[k] + own.count:
            c: int = order[position]
            fits = choices[c].mask & full == 0 and choices[c].reduced > own.top - spare
            for r in range(count if fits else 0):
                fits &= use[c, r] <= room[r]
            if fits:
                position += 1
                top = max(top, choices[c].reduced)
                for r in range(count):
                    resources[r].least = min(resources[r].least, use[c, r])
                    resources[r].most = max(resources[r].most, use[c, r])
            else:
                own.count -= 1
                order[position], order[start[k] + own.count] = order[start[k] + own.count], c
        spare -= own.top - top
        if own.count == 0 or spare <= 0:
            return
        own.top, ceiling = top, ceiling + top
        for r in range(count):
            resources[r].all_least += resources[r].least
            resources[r].all_most += resources[r].most
        if own.count < fewest:
            fewest, frame.service = own.count, k
    for r in range(count):
        if resources[r].all_least > room[r]:
            return
        wasted = max(room[r] - resources[r].all_most, 0.0)
        ceiling += resources[r].price * (knapsack.room[0, r] - wasted)
    frame.ceiling = ceiling


@kernel
def _consider(
    tables: Tables, knapsack: Knapsack, width: int, fixed_cost: float, goal: Goal, meter: Meter
) -> None:
    """Every service has a choice: keep the plan if it beats the cutoff once ties are settled."""
    trial, best, (services, nodes) = knapsack.trial, knapsack.best, tables.pairs.shape
    profit, costs, tied = -fixed_cost, fixed_cost, False
    for depth in range(services):
        frame = knapsack.frames[depth]
        k, choice = frame.service, knapsack.choices.choices[frame.choice]
        profit, tied, trial.waived[k] = profit + choice.value, tied or choice.tied, choice.waived
        for j in range(nodes):
            trial.placed[k, j] = False
        for n in range(width):
            if choice.mask >> n & 1:
                trial.placed[k, knapsack.choices.active[n]] = True
                costs += tables.pairs[k, knapsack.choices.active[n]].cost
    if tied:
        profit = settle(tables, knapsack.settlement, trial, meter) - costs
    if profit > goal.cutoff:
        goal.found, goal.profit = True, profit
        goal.cutoff = profit + max(goal.margin, PROOF_GAP * abs(profit))
        for j in range(nodes):
            best.level[j] = trial.level[j]
        for k in range(services):
            best.waived[k] = trial.waived[k]
            for j in range(nodes):
                best.placed[k, j] = trial.placed[k, j]
