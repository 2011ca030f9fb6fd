"""With quotas, searches the boxes that hold one price for each node."""

from collections import defaultdict

import numpy as np

from edgefare.optimizer.engine.bound.flow_search import FlowSearch
from edgefare.optimizer.engine.bound.patterns.passes import MOST_NODES, History, Passes
from edgefare.optimizer.engine.bound.tree import MOST_ROUTES, Workspace
from edgefare.optimizer.engine.jit import Meter
from edgefare.optimizer.engine.tables import OFF, Tables


def has_patterns(tables: Tables) -> bool:
    """Whether the market is small enough for them."""
    return tables.eligible.size <= MOST_ROUTES and len(tables.nodes) <= MOST_NODES


class QuotaLeaves:
    """Shared by the cores. Patterns come first, and flows settle what they cannot tell apart:
    mixes of two nodes, and budgets that are spent."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._flows = tables, FlowSearch(tables)
        self._histories: dict[bytes, History] = defaultdict(History)

    def forget(self) -> None:
        self._histories.clear()
        self._flows.forget()

    def search(self, workspace: Workspace, passes: Passes, meter: Meter) -> None:
        """Work on the tree's current box for a while, and lower its ceiling."""
        tree, tables = workspace.tree, self._tables
        pool = tree.pool[0]
        box, ranges = tree.boxes[pool["current"]], tree.ranges[pool["current"]]
        level = np.where(ranges["low"] == ranges["high"], ranges["low"], OFF).astype(np.int64)
        if has_patterns(tables) and not (history := self._histories[level.tobytes()]).is_stuck:
            rents = tree.multipliers[pool["current"], : len(level)]
            if (ceiling := passes.lower(level, box["ceiling"], rents, history, meter)) is not None:
                box["ceiling"], pool["searched"] = ceiling, True
            return
        pool["searched"] = True
        try:
            if tables.eligible.size > MOST_ROUTES:
                raise ArithmeticError("too large")
            box["ceiling"] = min(box["ceiling"], self._flows.lower(workspace, level, meter))
        except ArithmeticError:
            pool["parked"], box["ceiling"] = max(pool["parked"], box["ceiling"]), -np.inf
