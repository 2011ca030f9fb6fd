"""The optimum with quotas from the services' optimality conditions, with none of the product.

A quota may as well equal what is bought, so each has a multiplier that only has to be positive.
With a reservation or standby room it may be larger, and then its multiplier is 0.
"""

import itertools
import math
from dataclasses import replace

import highspy

from edgefare.optimizer import Pins
from tests.optimizer.brute_force import Optimum, may_use, paid, price_lists

BIG = 400  # in cents, far beyond what these small markets need


def optimum_with_quotas(market, scheme="dyn", previous=None, pins=None, period_hours=1 / 12):
    """None where there is no plan."""
    pins, found = pins or Pins(), []
    reserved = {(s.name, node) for s in market.services for node in s.reserved}
    pins = replace(pins, placed=pins.placed | (reserved - pins.barred))

    def priority(flags):
        return sum(s.priority for s in itertools.compress(market.services, flags))

    # For each service: whether it is waived, and whether it goes without the survival it asks for.
    states = [
        [(False, False), (False, s.survive_node_loss), (True, s.survive_node_loss)]
        for s in market.services
    ]
    choices = {tuple(zip(*each, strict=True)) for each in itertools.product(*states)}
    for rank, choice in sorted((tuple(map(priority, choice)), choice) for choice in choices):
        if found and rank > (found[0].waived, found[0].exposed):
            break
        for prices in price_lists(market, scheme, pins):
            best = _best(market, scheme, prices, *choice, previous, pins, period_hours)
            found += [Optimum(rank[0], *best, rank[1])] if best else []
    return min(found, key=lambda each: (each.excess, -each.profit), default=None)


def _best(market, scheme, prices, waived, exposed, previous, pins, period_hours):
    model = highspy.Highs()
    for option, value in [
        ("output_flag", False),
        ("mip_rel_gap", 0),
        ("mip_feasibility_tolerance", 1e-9),
    ]:
        model.setOptionValue(option, value)
    nodes = [node for node in market.nodes if node.name in prices]
    placed = {(s.name, n.name): model.addBinary() for s in market.services for n in nodes}
    if not pins.placed <= placed.keys():
        return None
    zero = 0 * model.addVariable(0, 0)
    had = {p for p in previous.placements if p[1] != "gone"} if previous else set()
    profit, sold = zero + 0, {node.name: zero + 0 for node in nodes}
    granted = {node.name: zero + 0 for node in nodes}
    for service, is_waived, is_exposed in zip(market.services, waived, exposed, strict=True):
        quota, own = {}, paid(service, prices)
        for node in nodes:
            if service.survive_node_loss or node.name in service.reserved:
                least = service.reserved.get(node.name, 0) * (
                    (service.name, node.name) in pins.placed
                )
                quota[node.name] = model.addVariable(least, node.vcpu)
        bought = _follower(model, market, service, nodes, own, is_waived, quota, zero)
        for lost in nodes if service.survive_node_loss and not is_exposed else ():
            _keep_limits_without(lost, model, market, service, own, quota, zero)
        quota = bought | quota
        for name, price in paid(service, prices).items():
            profit += (price - prices[name]) * bought[name]
        for node in nodes:
            pair = service.name, node.name
            granted[node.name] += quota[node.name]
            model.addConstr(quota[node.name] <= node.vcpu * placed[pair])
            model.addConstr((pair in pins.placed) <= placed[pair] <= (pair not in pins.barred))
            sold[node.name] += bought[node.name]
            install = service.install_cost / period_hours if previous and pair not in had else 0
            profit -= (service.placement_cost_on(node.name) + install) * placed[pair]
    steps = 0
    for node in nodes:
        model.addConstr(granted[node.name] <= node.vcpu)
        model.addConstr(
            sum(s.size_gb * placed[s.name, node.name] for s in market.services) <= node.storage_gb
        )
        profit += (prices[node.name] - node.variable_cost / node.vcpu) * sold[
            node.name
        ] - node.fixed_cost
        if previous and node.name not in previous.prices:
            profit -= node.startup_cost / period_hours
        elif previous and scheme != "avg" and node.name not in pins.prices:
            rank, limit = sorted(market.levels(node)).index, market.limits.max_price_steps
            moved = abs(rank(prices[node.name]) - rank(previous.prices[node.name]))
            steps += 0 if limit is None else max(moved - limit, 0)
    over = model.addIntegral(0, 99)
    if previous and market.limits.max_moves is not None:
        counted = (placed.keys() | had) - pins.placed - pins.barred
        moves = sum((1 - placed.get(p, zero) if p in had else placed[p] for p in counted), zero + 0)
        model.addConstr(moves - over <= market.limits.max_moves)
    model.maximize(profit - 100 * over)
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return steps + round(model.val(over)), model.getObjectiveValue() + 100 * round(model.val(over))


def _keep_limits_without(lost, model, market, service, prices, quota, zero):
    bill, loads = zero + 0, {name: [] for name in prices}
    for point in market.access_points:
        demand, cloud = service.demand.get(point.name, 0), market.cloud_delay(point)
        left = [n.name for n in market.nodes if n != lost and may_use(service, point, n)]
        flow = {name: model.addVariable(0, demand) for name in left if name in prices}
        rest = demand - sum(flow.values(), zero + 0)
        model.addConstr(rest >= 0)
        limit = math.inf if service.max_delay_ms is None else service.max_delay_ms
        if min([cloud, *map(point.delay_ms.get, left)]) <= limit < math.inf:
            delay = sum((point.delay_ms[name] * x for name, x in flow.items()), cloud * rest)
            model.addConstr(delay <= limit * demand)
        bill += market.cloud.price * demand
        for name, x in flow.items():
            bill += round(prices[name] - market.cloud.price, 12) * x
            loads[name].append(x)
    for name, load in loads.items():
        model.addConstr(sum(load, zero + 0) <= quota[name])
    if service.budget is not None:
        model.addConstr(bill <= service.budget)


def _follower(model, market, service, nodes, prices, waived, quota, zero):
    def complementary(slack, most):
        """A multiplier that is 0 unless `slack` is."""
        multiplier, is_tight = model.addVariable(0, BIG), model.addBinary()
        model.addConstr(slack >= 0)
        model.addConstr(slack + most * is_tight <= most)
        model.addConstr(multiplier <= BIG * is_tight)
        return multiplier

    markup = {name: 100 * (price - market.cloud.price) for name, price in prices.items()}
    points = [point for point in market.access_points if service.demand.get(point.name)]
    routes = [(point, node) for point in points for node in nodes if may_use(service, point, node)]
    flow = {(p.name, n.name): model.addVariable(0, service.demand[p.name]) for p, n in routes}
    budget_price = zero
    if service.budget is not None:
        spare = 100 * (service.budget - market.cloud.price * sum(service.demand.values()))
        spent = sum((markup[node] * x for (_, node), x in flow.items()), zero + 0)
        budget_price = complementary((max(spare, 0) if waived else spare) - spent, 1000)
    bought = {
        n.name: sum((x for (_, at), x in flow.items() if at == n.name), zero + 0) for n in nodes
    }
    surcharge = {
        n.name: complementary(quota[n.name] - bought[n.name], n.vcpu)
        if n.name in quota
        else model.addVariable(0, BIG)
        for n in nodes
    }
    for point in points:
        demand, cloud = service.demand[point.name], market.cloud_delay(point)
        own = {node: x for (at, node), x in flow.items() if at == point.name}
        worth, delay_price = complementary(demand - sum(own.values(), zero + 0), demand), zero
        near = [point.delay_ms[n.name] for n in market.nodes if may_use(service, point, n)]
        limit = math.inf if waived or service.max_delay_ms is None else service.max_delay_ms
        if min([cloud, *near]) <= limit < math.inf:
            added = sum(((point.delay_ms[node] - cloud) * x for node, x in own.items()), zero + 0)
            delay_price = 0.1 * complementary((limit - cloud) * demand - added, 200 * demand)
        for node, x in own.items():
            later = point.delay_ms[node] - cloud
            cost = markup[node] + 100 * service.delay_penalty * later + surcharge[node] + worth
            cost = cost + later * delay_price + markup[node] * budget_price
            model.addConstr(cost == complementary(zero + x, demand) * 20)
    return bought
