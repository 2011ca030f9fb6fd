"""A market and a decision as the kernels see them. Indices: k service, i access point, j node."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.jit import Array, inlined, record

OFF = -1  # the level of a node that is not running
TIE = 1e-10  # costs this close, as a share of a service's `cost_scale`, are equal
FAVOUR = TIE / 8  # enough to tip a tie towards the platform, and too little to make one
FIT = 1e-9  # a load this far over a capacity, as a share of it, still fits
ROOM_FIT = 1e-12  # likewise for storage and other resources, which are only added up

# `fixed_cost` includes any start-up cost. Only annealing minds `reprice_charge`, which it pays for
# any level but `last_level`.
NODE = record("vcpu fixed_cost unit_cost reprice_charge", "last_level")
# `spare_budget` is what the budget leaves after an all-cloud bill; inf where it cannot bind. `had`
# counts its earlier placements, and `need` is the least edge vCPU that meets its delay limit.
# An `unconstrained` service never has to mind its delay limit or budget.
SERVICE = record(
    "penalty spare_budget priority demand need cost_scale", "had", "waivable unconstrained"
)
# `cost` includes any install cost. `move` is what placing adds to the count of moves: 1, or -1
# where the service is there already. With `may_idle` it may stay though it buys nothing.
PAIR = record("cost", "move", "required barred may_idle")
# `revenue_weight` is 1, or 0 when any valid plan will do. The allowances cap the priority waived
# and the excess over the limits on change.
TERMS = record(
    "cloud_price top_price revenue_weight waiver_allowance", "max_moves excess_allowance", "quotas"
)
# The levels open to a node; none if low > high. With `may_rest` it may also be off.
RANGE = np.dtype([("low", np.int16), ("high", np.int16), ("may_rest", np.bool_)], align=True)


class Tables(NamedTuple):
    terms: Array  # one TERMS record
    nodes: Array  # [j]
    services: Array  # [k]
    pairs: Array  # [k, j]
    size: Array  # [k, r]: what a placement takes of each resource but vCPU; 0 is storage
    room: Array  # [j, r]
    price: Array  # [j, level], rising
    excess_steps: Array  # [j, level]: price steps beyond the limit
    demand: Array  # [k, i]
    limit: Array  # [k, i]: the delay limit; inf where none applies
    cloud_delay: Array  # [i]
    delay: Array  # [i, j]
    by_delay: Array  # [i, rank]: the nodes, nearest first
    eligible: Array  # [k, i, j]


class Decision(NamedTuple):
    level: Array  # [j], or OFF
    placed: Array  # [k, j]
    waived: Array  # [k]
    quota: Array  # [k, j]; read only where placed, and only in a market with quotas

    def copy(self) -> "Decision":
        return Decision(*(part.copy() for part in self))


def new_decision(tables: Tables) -> Decision:
    """Every node off."""
    services, nodes = tables.pairs.shape
    placed = np.zeros((services, nodes), np.bool_)
    level, waived = np.full(nodes, OFF, np.int64), np.zeros(services, np.bool_)
    return Decision(level, placed, waived, np.zeros(placed.shape))


@inlined
def margin(tables: Tables, j: int, level: int) -> float:
    """What the platform earns on one vCPU."""
    return tables.terms[0].revenue_weight * tables.price[j, level] - tables.nodes[j].unit_cost


@inlined
def willing_price(tables: Tables, k: int, i: int, j: int) -> float:
    """The most that the service would pay on this route unless its delay limit forced it to."""
    service, cloud_price = tables.services[k], tables.terms[0].cloud_price
    worth = cloud_price + service.penalty * (tables.cloud_delay[i] - tables.delay[i, j])
    if service.spare_budget < np.inf:  # a tight budget favours anything cheaper than the cloud
        worth = max(worth, cloud_price)
    return worth + 4 * TIE * service.cost_scale


@inlined
def lateness_of(delay: float, limit: float) -> float:
    """The delay less the limit: 0 within rounding, and negative where there is no limit."""
    lateness = delay - limit if limit < np.inf else -1.0
    return lateness if abs(lateness) > 1e-9 else 0.0


@inlined
def may_waive(tables: Tables, k: int) -> bool:
    service = tables.services[k]
    return service.waivable and service.priority <= tables.terms[0].waiver_allowance
