"""The default method's way in."""

from edgefare.optimizer.engine.problem import Problem
from edgefare.optimizer.engine.search import Search
from edgefare.optimizer.engine.steady import SteadySearch
from edgefare.optimizer.model.plan import Plan
from edgefare.optimizer.request import Request
from edgefare.optimizer.warmup import warm_up


def plan(request: Request) -> Plan:
    market = request.market
    looks_ahead = bool(market.forecast and (request.previous or request.outlook))
    warm_up(forecasts=looks_ahead)
    problem = Problem(request)
    return (SteadySearch if looks_ahead and problem.tables.pairs.size else Search)(problem).run()
