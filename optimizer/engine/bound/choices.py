"""Once all prices are fixed: the menus that are worth offering to each service."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Flags, Floats, Ints, Record, Records, new_records
from edgefare.optimizer.engine.jit import Meter, halted, inlined, kernel
from edgefare.optimizer.engine.response.answer import clear_menu, offer
from edgefare.optimizer.engine.response.menus import REFUSED, Menus, look_up
from edgefare.optimizer.engine.tables import Tables, margin, may_waive
from edgefare.optimizer.engine.tolerances import NOTHING_BOUGHT

MOST_NODES = 16  # each further active node doubles a service's menus
# After one resource for each active node's vCPU come these three.
TOTAL_VCPU, MOVES, WAIVERS = 0, 1, 2
EXTRA_RESOURCES = 3


class Choice(Record):
    value: float  # within a tie, the most that can be earned
    reduced: float
    mask: int  # a bit for each active node
    waived: bool
    tied: bool


class Choices(NamedTuple):
    active: Ints  # the nodes that are on
    start: Ints  # [k]: the service's first choice
    choices: Records[Choice]
    use: Floats  # [choice, resource]; within a tie, the least
    useful: Flags  # [mask], for the service at hand


_MOST_CHOICES = 1 << 18  # bounds the memory; a leaf with more keeps its ceiling


def new_choices(tables: Tables) -> Choices:
    services, nodes = tables.pairs.shape
    width = min(nodes, MOST_NODES)
    most = min(max(services, 1) << width + 1, _MOST_CHOICES)
    return Choices(
        np.zeros(nodes, np.int64),
        np.zeros(services + 1, np.int64),
        new_records(Choice, most, np.empty),
        np.empty((most, width + EXTRA_RESOURCES)),
        np.zeros(1 << width, np.bool_),
    )


@kernel
def list_choices(
    tables: Tables,
    menus: Menus,
    choices: Choices,
    level: Ints,
    width: int,
    moves: int,
    meter: Meter,
) -> bool:
    """List them for the first `width` active nodes. False if halted, or if they are too many."""
    count = 0
    for k in range(len(tables.services)):
        choices.start[k], service = count, tables.services[k]
        allowed, required, may_idle = 0, 0, 0
        for n in range(width):
            pair = tables.pairs[k, choices.active[n]]
            allowed |= (not pair.barred) << n
            required |= pair.required << n
            may_idle |= pair.may_idle << n
        for waived in range(1 + may_waive(tables, k)):
            # Without a limit or a budget, a node that is shunned stays so as others are added.
            prunes = (waived or service.unconstrained) and service.spare_budget == np.inf
            mask = 0
            while True:
                if count == len(choices.choices) or halted(meter):
                    return False
                choices.useful[mask] = not prunes or _subsets_useful(choices.useful, mask)
                meter[0].work += width
                if choices.useful[mask] and mask & required == required:
                    choice = choices.choices[count]
                    choice.mask, choice.waived = mask, waived == 1
                    idle = _weigh(tables, menus, choices, level, width, k, count, moves, meter)
                    choices.useful[mask] = idle <= 0 or idle & ~may_idle == 0
                    count += idle >= 0 and idle & ~may_idle == 0
                if mask == allowed:
                    break
                mask = (mask - allowed) & allowed
    choices.start[len(tables.services)] = count
    return True


@inlined
def _subsets_useful(useful: Flags, mask: int) -> bool:
    rest = mask
    while rest:
        if not useful[mask ^ (rest & -rest)]:
            return False
        rest &= rest - 1
    return True


@inlined
def _weigh(
    tables: Tables,
    menus: Menus,
    choices: Choices,
    level: Ints,
    width: int,
    k: int,
    c: int,
    most_moves: int,
    meter: Meter,
) -> int:
    """Fill in choice c. Returns the mask of nodes from which nothing is bought; -1 if no use."""
    choice, use, service = choices.choices[c], choices.use[c], tables.services[k]
    moves = service.had
    clear_menu(menus.program)
    for n in range(width):
        if choice.mask >> n & 1:
            j = choices.active[n]
            offer(menus.program, j, level[j], 0.0)
            moves += tables.pairs[k, j].move
    if moves > most_moves:
        return -1
    position = look_up(tables, menus, k, choice.waived, meter)
    if position == REFUSED:
        return -1
    choice.value, choice.tied = 0.0, choice.mask != 0 and menus.purchases[position].tied
    use[width + TOTAL_VCPU] = menus.purchases[position].total if choice.tied else 0.0
    use[width + MOVES], use[width + WAIVERS] = moves, service.priority * choice.waived
    idle = 0
    for n in range(width):
        use[n] = 0.0
        if choice.mask >> n & 1:
            j, purchase = choices.active[n], menus.purchases[position]
            position += 1
            use[n] = purchase.least
            choice.value += margin(tables, j, level[j]) * purchase.vcpu - tables.pairs[k, j].cost
            if not choice.tied:
                use[width + TOTAL_VCPU] += purchase.vcpu
                idle |= (purchase.vcpu <= NOTHING_BOUGHT * service.demand) << n
    return idle
