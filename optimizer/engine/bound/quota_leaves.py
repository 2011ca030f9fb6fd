"""With quotas, searches the boxes that hold one price for each node."""

from collections import defaultdict

import numpy as np

from edgefare.optimizer.engine.bound.flow_search import FlowSearch
from edgefare.optimizer.engine.bound.patterns.passes import History, Passes
from edgefare.optimizer.engine.bound.tree import Workspace
from edgefare.optimizer.engine.jit import Meter
from edgefare.optimizer.engine.strategy import Strategy
from edgefare.optimizer.engine.tables import OFF, Tables


class QuotaLeaves:
    """Shared by the cores. Patterns come first, and flows settle what they cannot tell apart:
    mixes of two nodes, and budgets that are spent."""

    def __init__(self, tables: Tables, strategy: Strategy) -> None:
        self._strategy, self._flows = strategy, FlowSearch(tables)
        self._histories: dict[bytes, History] = defaultdict(History)

    def forget(self) -> None:
        self._histories.clear()
        self._flows.forget()

    def search(self, workspace: Workspace, passes: Passes, meter: Meter) -> None:
        """Work on the tree's current box for a while, and lower its ceiling."""
        tree = workspace.tree
        pool = tree.pool[0]
        box, ranges = tree.boxes[pool["current"]], tree.ranges[pool["current"]]
        level = np.where(ranges["low"] == ranges["high"], ranges["low"], OFF).astype(np.int64)
        if (
            self._strategy.has_patterns
            and not (history := self._histories[level.tobytes()]).is_stuck
        ):
            rents = tree.multipliers[pool["current"], : len(level)]
            if (ceiling := passes.lower(level, box["ceiling"], rents, history, meter)) is not None:
                box["ceiling"], pool["searched"] = ceiling, True
            return
        pool["searched"] = True
        try:
            if not self._strategy.has_exact_quotas:
                raise ArithmeticError("too large")
            box["ceiling"] = min(box["ceiling"], self._flows.lower(workspace, level, meter))
        except ArithmeticError:
            pool["parked"], box["ceiling"] = max(pool["parked"], box["ceiling"]), -np.inf
