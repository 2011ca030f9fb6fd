"""What a service's pattern takes of the resources that all services share, and of its budget."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Ints
from edgefare.optimizer.engine.tables import OFF, Tables, prices_paid
from edgefare.optimizer.engine.tolerances import MIN_AMOUNT, ROOM_FIT

# After one resource for each node's vCPU come these, then the storage and the like that can run
# out, and last the budgets. Each is scaled to about 1.
_MOVES, _WAIVERS, _FIRST_STORE = range(3)
_TOO_LARGE = 2  # in rooms: a larger placement fits no better


class Needs(NamedTuple):
    room: Floats  # [resource]
    placing: Floats  # [k, j, resource]
    serving: Floats  # [k, waived, resource]: whatever it buys
    budget: Ints  # [k]: the resource; any one if it has no budget, as it then spends nothing
    spending: Floats  # [k, j]: what a vCPU takes of that
    margin: Floats  # [k, j]: what a vCPU earns
    shared: Ints  # the resources that count placements or waivers


def new_needs(tables: Tables) -> Needs:
    (services, nodes), priority = tables.pairs.shape, tables.services["priority"]
    j, r = np.nonzero(~tables.pairs["barred"].T @ tables.size > tables.room)
    budgeted = np.flatnonzero(tables.services["spare_budget"] < np.inf)
    stores = nodes + _FIRST_STORE + np.arange(len(j))
    shared = np.arange(nodes, nodes + _FIRST_STORE + len(j))
    count, budget = nodes + len(shared) + len(budgeted), np.zeros(services, np.int64)
    budget[budgeted] = np.arange(count - len(budgeted), count)
    room, placing = np.zeros(count), np.zeros((services, nodes, count))
    serving = np.zeros((services, 2, count))

    placing[:, :, nodes + _MOVES] = tables.pairs["move"]
    heaviest = priority.max(initial=MIN_AMOUNT)
    serving[:, 1, nodes + _WAIVERS] = priority / heaviest
    room[nodes + _WAIVERS] = tables.terms["waiver_allowance"][0] / heaviest
    scale = np.where(tables.room[j, r] > 0, tables.room[j, r], 1.0)
    placing[:, j, stores] = np.minimum(tables.size[:, r] / scale, _TOO_LARGE)
    room[stores] = (1 + ROOM_FIT) * tables.room[j, r] / scale
    spare = (tables.services["spare_budget"] / _most_spent(tables))[budgeted]
    serving[budgeted, :, budget[budgeted]] = -np.column_stack([spare, np.maximum(spare, 0)])
    spending, margin = np.zeros((services, nodes)), np.zeros((services, nodes))
    return Needs(room, placing, serving, budget, spending, margin, shared)


def set_prices(tables: Tables, needs: Needs, level: Ints) -> None:
    terms, services, nodes, is_on = tables.terms[0], tables.services, len(level), level != OFF
    price = prices_paid(tables, level)
    needs.margin[:] = terms["revenue_weight"] * price - tables.nodes["unit_cost"]
    weight = (services["spare_budget"] < np.inf) / _most_spent(tables)
    needs.spending[:] = weight[:, None] * (price - terms["cloud_price"])
    steps = tables.excess_steps[is_on, level[is_on]].sum()
    moves = terms["max_moves"] + terms["excess_allowance"] - steps - services["had"].sum()
    needs.room[:nodes], needs.room[nodes + _MOVES] = is_on, moves


def _most_spent(tables: Tables) -> Floats:
    return tables.terms["top_price"][0] * np.maximum(tables.services["demand"], MIN_AMOUNT)
