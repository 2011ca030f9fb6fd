"""Moves quota between a node's tenants, towards the most expected sales over some scenarios.

Each service should also keep its limits at its `peak` demand. The share of that demand which its
quotas could not serve is its shortfall, and costs a fine.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Record, Records, Records2D, new_records
from edgefare.optimizer.engine.jit import Meter, entry, halted, inlined, kernel
from edgefare.optimizer.engine.response.answer import describe, offer_decided
from edgefare.optimizer.engine.response.blocks import Program, new_program
from edgefare.optimizer.engine.response.simplex import minimise
from edgefare.optimizer.engine.tables import Decision, Tables, margin
from edgefare.optimizer.engine.tolerances import FAVOUR, FIT

_SHORTFALL_HALVINGS = 9  # finds the shortfall to a fifth of a percent
_NOBODY = -1


class Tenant(Record):
    budget: float
    fine: float
    worth: float  # expected earnings less the fine
    shortfall: float
    stale: bool  # its effects have to be found again


class Effect(Record):
    """What the service's worth gains if its quota on the node rises or falls by one step."""

    more: float
    less: float


class Sharing(NamedTuple):
    scenarios: Floats  # [scenario, k, i]
    peak: Floats  # [k, i]
    tenants: Records[Tenant]  # [k]
    effects: Records2D[Effect]  # [k, j]
    program: Program


def new_sharing(tables: Tables, scenarios: Floats, peak: Floats) -> Sharing:
    services, points, nodes = tables.eligible.shape
    return Sharing(
        np.ascontiguousarray(scenarios),
        np.ascontiguousarray(peak),
        new_records(Tenant, services),
        new_records(Effect, (services, nodes)),
        new_program(points, nodes + 1, 1),
    )


@entry
def share_out(
    tables: Tables,
    sharing: Sharing,
    decision: Decision,
    step: float,
    least_gain: float,
    meter: Meter,
) -> None:
    """Make transfers of `step`, a share of the node, while one gains more than `least_gain`.

    With a step of 0 it only appraises. `tables` must have demand wherever a scenario has any.
    """
    services, nodes = tables.pairs.shape
    for k in range(services):
        sharing.tenants[k].stale = True
    while True:
        for k in range(services):
            if sharing.tenants[k].stale:
                _appraise(tables, sharing, decision, k, 0.0 if halted(meter) else step, meter)
        moved = False
        for j in range(nodes if step and not halted(meter) else 0):
            moved |= _transfer(tables, sharing, decision, j, step, least_gain)
        if not moved:
            return


# A part of FIT: the last step of spare can be taken, and the quotas still fit.
_SPARE_FIT = FIT / 10


@inlined
def _transfer(
    tables: Tables, sharing: Sharing, decision: Decision, j: int, step: float, least_gain: float
) -> bool:
    """The best one on the node, among services whose effects are known. Nobody holds the spare."""
    services, amount, spare = len(tables.services), step * tables.nodes[j].vcpu, 0.0
    for k in range(services):
        spare -= decision.quota[k, j] * decision.placed[k, j]
    spare += tables.nodes[j].vcpu * (1 + _SPARE_FIT)
    best, giver, taker = least_gain, _NOBODY, _NOBODY
    for a in range(_NOBODY, services):
        if a != _NOBODY and (not decision.placed[a, j] or sharing.tenants[a].stale):
            continue
        loss = sharing.effects[a, j].less if a != _NOBODY else 0.0 if spare >= amount else -np.inf
        for b in range(_NOBODY, services):
            if b != a and (
                b == _NOBODY or (decision.placed[b, j] and not sharing.tenants[b].stale)
            ):
                gain = loss + (sharing.effects[b, j].more if b != _NOBODY else 0.0)
                if gain > best:
                    best, giver, taker = gain, a, b
    for k, change in ((giver, -amount), (taker, amount)):
        if k != _NOBODY:
            decision.quota[k, j] += change
            sharing.tenants[k].stale = True
    return giver != taker


@inlined
def _appraise(
    tables: Tables, sharing: Sharing, decision: Decision, k: int, step: float, meter: Meter
) -> None:
    program, tenant = sharing.program, sharing.tenants[k]
    offer_decided(tables, program, decision, k)
    describe(tables, program, k, decision.waived[k], FAVOUR)
    if tenant.budget == np.inf or tables.services[k].spare_budget == np.inf:
        _drop_cloud_blocks(program)
    waived = decision.waived[k]
    tenant.stale, tenant.shortfall = False, _shortfall(tables, sharing, k, waived, meter)
    tenant.worth = _expected(tables, sharing, k, waived, meter) - tenant.fine * tenant.shortfall
    for e in range(1, program.shape[0].options if step else 0):
        row = program.rows[e]
        quota, amount = row.limit, step * tables.nodes[row.node].vcpu
        for sign in (1.0, -1.0):
            row.limit, gain = quota + sign * amount, -np.inf
            if row.limit >= 0:
                gain = _expected(tables, sharing, k, waived, meter) - tenant.worth
                if sign < 0 or tenant.shortfall:
                    gain -= tenant.fine * _shortfall(tables, sharing, k, waived, meter)
            if sign > 0:
                sharing.effects[k, row.node].more = gain
            else:
                sharing.effects[k, row.node].less = gain
        row.limit = quota


@inlined
def _drop_cloud_blocks(program: Program) -> None:
    """Where the cloud is in time and cheapest, no quota makes a difference."""
    shape, kept = program.shape[0], 0
    for b in range(shape.blocks):
        arcs = program.arcs[b]
        may_buy = arcs[0].lateness > 0
        for e in range(1, shape.options):
            may_buy |= arcs[e].cost + program.rows[e].fee <= arcs[0].cost
        if may_buy:
            program.blocks[kept] = program.blocks[b]
            for e in range(shape.options):
                program.arcs[kept, e] = arcs[e]
            kept += 1
    shape.blocks = kept


@kernel
def _serves(
    tables: Tables,
    sharing: Sharing,
    k: int,
    waived: bool,
    demand: Floats,
    scale: float,
    meter: Meter,
) -> bool:
    """Solve the program that is described, for `scale` times this demand."""
    program, terms = sharing.program, tables.terms[0]
    for b in range(program.shape[0].blocks):
        program.blocks[b].demand = scale * demand[program.blocks[b].point]
    if tables.services[k].spare_budget < np.inf:
        spare = sharing.tenants[k].budget
        for vcpu in demand:
            spare -= terms.cloud_price * scale * vcpu
        spare = max(spare, 0.0) if waived else spare
        program.rows[program.shape[0].options].limit = spare / terms.top_price
    if minimise(program, meter):
        return True
    for r in range(program.shape[0].rows):  # duals that ran off would be a poor start
        program.rows[r].dual = 0.0
    return False


@kernel
def _expected(tables: Tables, sharing: Sharing, k: int, waived: bool, meter: Meter) -> float:
    """A scenario in which the service cannot keep its limits counts as earning nothing."""
    rows, earned = sharing.program.rows, 0.0
    for s in range(len(sharing.scenarios)):
        if _serves(tables, sharing, k, waived, sharing.scenarios[s, k], 1.0, meter):
            for e in range(1, sharing.program.shape[0].options):
                earned += rows[e].load * margin(tables, rows[e].node, rows[e].level)
    return earned / len(sharing.scenarios)


@kernel
def _shortfall(tables: Tables, sharing: Sharing, k: int, waived: bool, meter: Meter) -> float:
    peak = sharing.peak[k]
    if (
        waived
        or not tables.services[k].waivable
        or _serves(tables, sharing, k, waived, peak, 1.0, meter)
    ):
        return 0.0
    served, width = 0.0, 1.0
    for _ in range(_SHORTFALL_HALVINGS):
        width /= 2
        served += width * _serves(tables, sharing, k, waived, peak, served + width, meter)
    return 1 - served
