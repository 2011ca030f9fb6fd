"""What a decision is expected to earn over an outlook, and the quotas at which it earns most."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats
from edgefare.optimizer.engine.jit import new_meter
from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.quotas.sharing import new_sharing, share_out
from edgefare.optimizer.engine.quotas.spare import grant
from edgefare.optimizer.engine.tables import Decision
from edgefare.optimizer.engine.tabulation import with_demand
from edgefare.optimizer.engine.tolerances import FIT, LOOSE_FIT
from edgefare.optimizer.model.outlook import Outlook

# Transfers, as shares of a node. The last is also the least by which a quota ever changes.
COARSE_STEPS, FINE_STEPS = (0.16, 0.05), (0.016, 0.005)
# A transfer must gain this share of what the vCPU that it moves would sell for at the top price.
LEAST_GAIN = 0.01
# A shortfall of all its peak demand costs a service of the lowest priority this many times the
# most that the whole platform can take in. So profit does not buy a shortfall.
SHORTFALL_FINE = 20.0
# A node keeps its quotas while each is within this share of the node of where it would be put...
DEAD_BAND = 0.015
# ...or while moving them gains less than this share of the node's sales at the top price.
DEAD_GAIN = 0.001


class Expectation(NamedTuple):
    earned: float
    """From sales, less the fines."""
    is_short: bool
    """Some service could not keep its limits at its peak demand."""


class Expecter:
    def __init__(self, problem: Problem, outlook: Outlook) -> None:
        market, tables = problem.request.market, problem.tables
        self.meter = new_meter()
        most = np.maximum(outlook.scenarios.max(axis=0), outlook.peak)
        self._tables = with_demand(market, tables, np.maximum(most, tables.demand))
        self._sharing = new_sharing(tables, outlook.scenarios, outlook.peak)
        tenants, priority = self._sharing.tenants, tables.services["priority"]
        tenants["budget"] = [np.inf if s.budget is None else s.budget for s in market.services]
        self._node_sales = tables.nodes["vcpu"] * tables.terms["top_price"][0]
        tenants["fine"] = SHORTFALL_FINE * self._node_sales.sum() * priority / priority.min()

    def expect(self, decision: Decision, steps: tuple[float, ...] = (0.0,)) -> Expectation:
        """After transfers of these sizes, which change the decision's quotas in place."""
        for step in steps:
            least_gain = LEAST_GAIN * step * self._node_sales.min()
            share_out(self._tables, self._sharing, decision, step, least_gain, self.meter)
        tenants = self._sharing.tenants
        return Expectation(float(tenants["worth"].sum()), bool(tenants["shortfall"].any()))

    def grant_spare(self, decision: Decision) -> None:
        """Give each node's rest to its tenants, except to those who would then earn it less."""
        vcpu, quota = self._tables.nodes["vcpu"], decision.quota
        quota *= decision.placed
        if (quota.sum(axis=0) > vcpu * (1 - LOOSE_FIT))[decision.placed.any(axis=0)].all():
            return
        self.expect(decision)
        before, granted = self._sharing.tenants["worth"].copy(), quota.copy()
        in_need = (self._tables.services["waivable"] & ~decision.waived)[:, None]
        grant(quota, vcpu, in_need * quota, 1.0)
        grant(quota, vcpu, decision.placed * (quota + FIT * vcpu), np.inf)
        self.expect(decision)
        harmed = self._sharing.tenants["worth"] < before - FIT * self._node_sales.sum()
        quota[harmed] = granted[harmed]

    def hold_still(self, decision: Decision, before: Decision) -> None:
        """Put back the earlier quotas on each node where noise alone may have moved them."""
        same_tenants = (decision.placed == before.placed).all(axis=0)
        moved = np.abs((decision.quota - before.quota) * decision.placed).max(axis=0)
        nodes = np.flatnonzero(same_tenants & (moved > 0))
        if not len(nodes):
            return
        earned, shortfall = self.expect(decision).earned, self._shortfall()
        for j in nodes:
            chosen, decision.quota[:, j] = decision.quota[:, j].copy(), before.quota[:, j]
            held = self.expect(decision).earned
            is_small = moved[j] <= DEAD_BAND * self._tables.nodes["vcpu"][j]
            is_idle = earned - held <= DEAD_GAIN * self._node_sales[j]
            if (is_small or is_idle) and (self._shortfall() <= shortfall).all():
                earned = held
            else:
                decision.quota[:, j] = chosen

    def _shortfall(self) -> Floats:
        return self._sharing.tenants["shortfall"].copy()
