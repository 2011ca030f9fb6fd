"""The paper's first MILP (P1): each service is replaced by its Karush-Kuhn-Tucker conditions."""

from edgefare.optimizer.model.plan import Plan
from edgefare.optimizer.paper.algebra import Sum, total
from edgefare.optimizer.paper.follower import Follower
from edgefare.optimizer.paper.stages import solve_in_stages
from edgefare.optimizer.request import Request


def plan(request: Request) -> Plan:
    return solve_in_stages(request, "kkt", optimality)


def optimality(service: Follower) -> Sum:
    """Complementary slackness, at a binary for each pair. Returns the service's payment."""
    program = service.program
    for name, multiplier, slack in service.pairs:
        program.complementary(name, multiplier, slack)
    # Here R * xi counts for the revenue, as strong duality says. P1 prints it with a minus.
    revenue = service.revenue_by_duality()
    # Without this the relaxation's revenue is as large as the big-Ms, and bounds nothing.
    at_top_prices = total(service.buyer.dearest[j] * y for j, y in service.y.items())
    program.require(f"revenue_{service.k}", revenue <= at_top_prices)
    return revenue
