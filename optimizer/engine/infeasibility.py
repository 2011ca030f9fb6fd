"""Says why a market has no plan without waivers."""

from collections.abc import Iterator

import numpy as np

from edgefare.optimizer.engine.problem import Candidate, Problem
from edgefare.optimizer.engine.tolerances import BUDGET_SHORT
from edgefare.optimizer.model.plan import Plan

_MAX_REASONS = 5  # more would not be read


def infeasible_plan(problem: Problem, closest: Candidate | None) -> Plan:
    """`closest` is the plan that waived the least of those that were found."""
    services = problem.request.market.services
    reason = "no prices and placement meet all delay limits and budgets within the nodes' capacity"
    if closest:
        waived = ", ".join(services[k].name for k in np.flatnonzero(closest.decision.waived))
        reason += f"; waiving {waived} would be enough"
    reasons = list(_own_reasons(problem))[:_MAX_REASONS] or [reason]
    return Plan(
        status="infeasible",
        scheme=problem.request.scheme,
        profit=0.0,
        prices={},
        services={},
        reason="; ".join(reasons),
    )


def _own_reasons(problem: Problem) -> Iterator[str]:
    """Services that could not be served even if they had the platform to themselves."""
    market, tables = problem.request.market, problem.tables
    for k, service in enumerate(market.services):
        nearest = tables.delay.min(axis=1, where=tables.eligible[k], initial=np.inf)
        nearest = np.minimum(nearest, tables.cloud_delay)
        for i in np.flatnonzero((nearest > tables.limit[k]) & (tables.demand[k] > 0))[:1]:
            yield (
                f"{service.name} needs {service.max_delay_ms:g} ms at "
                f"{market.access_points[i].name}, where nothing is nearer than {nearest[i]:g} ms"
            )
        cheapest = tables.tariffs[tables.services["tariff"][k]].min(initial=market.cloud.price)
        least_bill = cheapest * tables.services["demand"][k]
        if service.budget is not None and service.budget < least_bill * (1 - BUDGET_SHORT):
            yield f"{service.name} has a budget of {service.budget:g}, but must pay {least_bill:g}"
