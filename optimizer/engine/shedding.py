"""Makes the plan before fit again at once, by sending whole services to the cloud.

A search can do far better, but may run out of time. Then this stands, and not an empty plan.
"""

import numpy as np

from edgefare.optimizer.engine.arrays import Flags, Floats
from edgefare.optimizer.engine.jit import new_meter
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.tables import Decision, prices_paid
from edgefare.optimizer.engine.tolerances import FIT, LEAST_AMOUNT, ROOM_FIT


def shed(problem: Problem, before: Decision) -> Decision:
    """No service's answer depends on another's, so those that stay buy what they would have."""
    tables, answers, decision = problem.tables, problem.settlement, before.copy()
    problem.settle_alone(decision, answers, new_meter())
    if (stranded := answers.paid == np.inf).any():
        decision.waived[stranded] = True
        problem.settle_alone(decision, answers, new_meter())
    use = np.dstack([answers.bought, decision.placed[:, :, None] * tables.size[:, None]])
    room = np.column_stack([tables.nodes["vcpu"] * (1 + FIT), tables.room * (1 + ROOM_FIT)])
    waivable = tables.services["waivable"]
    priority = tables.services["priority"] * (waivable & ~decision.waived)
    revenue = (answers.bought * prices_paid(tables, decision.level)).sum(axis=1)
    leaves = _leavers(use, room, priority, revenue, tables.pairs["required"].sum(axis=1) == 0)
    decision.placed[leaves], decision.waived[leaves] = False, waivable[leaves]
    return decision


def _leavers(
    use: Floats, room: Floats, priority: Floats, revenue: Floats, may_leave: Flags
) -> Flags:
    """Those that make the most room for what is lost. `use` is [k, j, resource]."""
    leaves, scale = np.zeros(len(use), np.bool_), np.maximum(room, LEAST_AMOUNT)
    while True:
        over = np.maximum(use[~leaves].sum(axis=0) - room, 0)
        relief = (np.minimum(use, over) / scale).sum(axis=(1, 2)) * (may_leave & ~leaves)
        if not len(helpful := np.flatnonzero(relief)):
            break
        losses = [loss[helpful] / relief[helpful] for loss in (revenue, priority)]
        leaves[helpful[np.lexsort(losses)[0]]] = True
    for k in np.lexsort([-revenue, -priority]):  # a later one may have made room for an earlier one
        leaves[k] &= (use[~leaves].sum(axis=0) + use[k] > room).any()
    return leaves
